"""Whether the respondents' residuals look like those of a normal linear regression."""

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mnar.compiled import Floats
from bayes_mnar.data.study import Study
from bayes_mnar.model.basis import spanning

_LEVEL = 0.01
DEPENDS_ON_NORMALITY = (
    "The test's p-value does not depend on that. The predicted power, how near to optimal the "
    "design is, and the corrected estimates and imputations do, and psi_from='all' most of all."
)


def residual_table(study: Study) -> pd.DataFrame:
    """Four departures, each with its size and p-value. It is flagged if it is large and clear."""
    residuals, x = study.residuals, study.units.x[:, ~study.missing]
    count = len(residuals)
    white = spanning(x, np.ones(count)) @ x
    fitted = study.regression.fitted[~study.missing]
    fitted = (fitted - fitted.mean()) / (fitted.std() or 1)
    curve = fitted**2 - (white @ fitted**2 / count) @ white
    skew, kurtosis = stats.skew(residuals), stats.kurtosis(residuals)
    rows = {
        "skewness": (skew, skew * np.sqrt(count / 6), 0.3),
        "excess kurtosis": (kurtosis, kurtosis * np.sqrt(count / 24), 1.0),
        "spread changes with the mean": (*_correlation(np.abs(residuals), fitted), 0.1),
        "curvature": (*_correlation(residuals, curve), 0.1),
    }
    size, score, large = np.array(list(rows.values())).T
    pvalue = 2 * stats.norm.sf(np.abs(score))
    flagged = (np.abs(size) > large) & (pvalue < _LEVEL)
    return pd.DataFrame({"size": size, "p": pvalue, "flagged": flagged}, index=list(rows))


def residual_note(table: pd.DataFrame) -> str | None:
    """What is wrong with the residuals, and what follows."""
    flagged = table[table["flagged"]]
    if flagged.empty:
        return None
    found = ", ".join(f"{name} {size:.2f}" for name, size in flagged["size"].items())
    return f"The residuals do not fit a normal regression ({found}). {DEPENDS_ON_NORMALITY}"


def departure_from_normal(study: Study) -> str:
    """A clause that says how the residuals' shape is not normal, or "" if it may be.

    This is Jarque and Bera's test. Unlike the table's flags it has no least size, because a
    posterior that leans on normality is moved by any departure that the data can show.
    """
    shape = residual_table(study).loc[["skewness", "excess kurtosis"]]
    if not stats.chi2.sf(stats.chi2.isf(shape["p"], 1).sum(), 2) < _LEVEL:
        return ""
    found = ", ".join(f"{name} {size:.2f}" for name, size in shape["size"].items())
    return f"the respondents' residuals do not look normal ({found})"


def _correlation(one: Floats, other: Floats) -> tuple[float, float]:
    value = float(np.corrcoef(one, other)[0, 1]) if other.std() > 1e-8 else 0.0
    return value, value * np.sqrt(len(one))
