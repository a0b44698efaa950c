"""Whether the respondents' outcomes look as their family says that they should."""

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.data.stage_one import best_family
from bayes_mnar.data.study import Study
from bayes_mnar.errors import warn
from bayes_mnar.model.basis import spanning
from bayes_mnar.model.families import Normal
from bayes_mnar.notes import Kind, Note, drop_notes
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng

_LEVEL, _LEAST_DISPERSION = 0.01, 0.7
DEPENDS_ON_FAMILY = (
    "The test's p-value and the results of estimate() do not depend on that. The predicted power "
    "and standard error, how near to optimal the design is, and the posterior do."
)


def quantile_residuals(study: Study) -> Floats:
    """The respondents' residuals, which are standard normal if the family fits.

    These are Dunn and Smyth's (1996): the normal score of each outcome's place in its own fitted
    distribution. A discrete outcome takes a random place within its step, the same on each call.
    """
    if study.model.outcome_family == Normal():
        return study.residuals
    known = np.flatnonzero(~study.missing)
    law = study.units.take(known).law(study.fitted_values)
    (below,), (above,) = law.tails(study.y[known])
    step, place = np.maximum(1 - below - above, 0), make_rng(0, "residuals").random(len(known))
    below, above = below + step * place + 1e-300, above + step * (1 - place) + 1e-300
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


def residual_table(study: Study) -> pd.DataFrame:
    """Four departures, each with its size and p-value. It is flagged if it is large and clear."""
    residuals, x = quantile_residuals(study), study.units.x[:, ~study.missing]
    count = len(residuals)
    white = spanning(x, np.ones(count)) @ x
    fitted = study.fitted_values["beta"][0] @ x
    fitted = (fitted - fitted.mean()) / (fitted.std() or 1)
    curve = fitted**2 - (white @ fitted**2 / count) @ white
    scores = (residuals - residuals.mean()) / residuals.std()
    squares = scores * scores
    skew, kurtosis = squares @ scores / count, squares @ squares / count - 3
    rows = {
        "skewness": (skew, skew * np.sqrt(count / 6), 0.3),
        "excess kurtosis": (kurtosis, kurtosis * np.sqrt(count / 24), 1.0),
        "spread changes with the mean": (*_correlation(np.abs(residuals), fitted), 0.1),
        "curvature": (*_correlation(residuals, curve), 0.1),
    }
    size, score, large = np.array(list(rows.values())).T
    pvalue = 2 * special.ndtr(-np.abs(score))
    flagged = (np.abs(size) > large) & (pvalue < _LEVEL)
    return pd.DataFrame({"size": size, "p": pvalue, "flagged": flagged}, index=list(rows))


def residual_note(study: Study, table: pd.DataFrame) -> Note | None:
    """What is wrong with the residuals, and what follows."""
    if (share := _underdispersion(study)) is not None:
        return warn(
            f"The counts of {study.model.outcome!r} have {share:.0%} of a Poisson's variance, and "
            "a negative binomial cannot have less than that. So the predicted power is too high, "
            "and a budget too low. Use family='normal' (--family normal), or for few values "
            "'ordinal'. The test's p-value and the results of estimate() hold either way.",
            kind=Kind.FAMILY,
        )
    flagged = table[table["flagged"]]
    if flagged.empty:
        return None
    found = ", ".join(f"{name} {size:.2f}" for name, size in flagged["size"].items())
    family = study.model.family
    text = f"The residuals do not fit the {family} regression ({found}). {DEPENDS_ON_FAMILY}"
    return Note(text, Kind.FAMILY)


def _underdispersion(study: Study) -> float | None:
    """Pearson's dispersion against the Poisson, if it is clearly too small for a count's family."""
    if study.model.family != "negative-binomial":
        return None
    known = np.flatnonzero(~study.missing)
    mean = study.units.take(known).law(study.fitted_values).mean[0]
    pearson = np.sum((study.y[known] - mean) ** 2 / np.maximum(mean, 1e-12))
    # A group whose counts are all 0 has no variance under any family.
    freedom = max(np.sum(mean > 0.01) - len(study.units.x), 1)
    is_clear = pearson < _LEAST_DISPERSION * freedom and special.chdtr(freedom, pearson) < _LEVEL
    return float(pearson / freedom) if is_clear else None


def better_family_note(study: Study) -> str | None:
    """A warning if the outcome is taken as normal, and plainly has another family."""
    chosen = drop_notes(study.choices, Kind.FAMILY) != study.choices
    if study.model.family != "normal" or chosen:
        return None
    family, reason = best_family(study)
    if family == "normal":
        return None
    return warn(
        f"{study.model.outcome!r} is taken as normal, but family={family!r} (--family {family}) "
        f"suits it: {reason}. The test holds either way. With that family the design can see "
        "whose outcome is uncertain, and imputed values stay in range.",
        kind=Kind.FAMILY,
    )


def departure_from_family(study: Study) -> str:
    """A clause that says how the residuals' shape is not the family's, or "" if it may be.

    This is Jarque and Bera's test. Unlike the table's flags it has no least size, because a
    posterior that leans on the family is moved by any departure that the data can show.
    """
    shape = residual_table(study).loc[["skewness", "excess kurtosis"]]
    if not special.chdtrc(2, special.chdtri(1, shape["p"]).sum()) < _LEVEL:
        return ""
    found = ", ".join(f"{name} {size:.2f}" for name, size in shape["size"].items())
    return f"the respondents' residuals do not look {study.model.family} ({found})"


def learnt_from_shape(study: Study, moved: Floats) -> str:
    """`departure_from_family`, if a joint model has also moved or narrowed psi by much.

    `moved` has its draws, in standard deviations from where psi would be without that model.
    """
    far = np.abs(np.median(moved, axis=0)).max() > 0.5 or moved.std(axis=0).min() < 0.5
    return departure_from_family(study) if far else ""


def _correlation(one: Floats, other: Floats) -> tuple[float, float]:
    value = float(np.corrcoef(one, other)[0, 1]) if other.std() > 1e-8 else 0.0
    return value, value * np.sqrt(len(one))
