"""Rubin's rules, which combine the analyses of multiply imputed data sets.

`Imputations.pool` analyses each data set and comes here for the pooled estimates and intervals.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayes_mnar.display import Result
from bayes_mnar.errors import MnarError, format_list, warn
from bayes_mnar.numerics.compiled import Floats

_MAX_DF = 1e9
"""It substitutes for infinite degrees of freedom."""


class Analysis(NamedTuple):
    """The results from one data set, under the names that statsmodels gives them."""

    params: ArrayLike
    """The estimates. A series gives them names."""
    bse: ArrayLike
    """Their standard errors."""
    df_resid: Floats | float = np.inf
    """The degrees of freedom that complete data would have, for all estimates or for each."""


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Result):
    """Analyses of imputed data sets, combined by Rubin's rules."""

    table: pd.DataFrame
    """A row for each estimate, as `to_frame` returns it."""
    count: int
    """The number of data sets."""
    level: float
    """The confidence level of the intervals."""
    notes: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        """The number of data sets and the confidence level."""
        return f"Pooled over {self.count} imputed data sets, with {100 * self.level:g}% intervals"

    def to_frame(self) -> pd.DataFrame:
        """Return each `estimate` with `se`, `low`, `high`, `df` and `missing_information`.

        The degrees of freedom are Barnard and Rubin's, or Satterthwaite's after a finite population
        correction. The last column is Rubin's fraction of missing information.
        """
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed."""
        return self.table.rename(columns={"missing_information": "missing information"})

    def conclusion(self) -> str:
        """State the largest fraction of missing information, and whether more data sets would help.

        The advice is one data set for each percent of missing information.
        """
        missing_information = self.table["missing_information"].max()
        if np.isnan(missing_information):
            return "Nothing could be pooled: see the warning."
        opening = f"The fraction of missing information is up to {missing_information:.0%}."
        return " ".join([opening, *self._list_key_sentences()])

    def _list_key_sentences(self) -> list[str]:
        n_advised = 100 * self.table["missing_information"].max()
        if self.count < n_advised:
            return [f"For stable intervals, impute about {n_advised:.0f} data sets."]
        return []


def pool_results(
    results: Iterable[object],
    level: float,
    notes: tuple[str, ...],
    *,
    max_between_df: float = np.inf,
    is_finite_population: bool = False,
) -> Pooled:
    """Combine one result from each of m data sets.

    The estimate is the mean over the data sets. Its variance is ``W + (1 + 1 / m) B``, where W is
    the mean of the squared standard errors and B the variance of the estimates.

    Parameters
    ----------
    results : iterable
        Each is a fitted statsmodels model, an `Analysis`, or a pair (estimates, standard errors).
    level : float
        The confidence level.
    notes : tuple of str
        Notes for the result.
    max_between_df : float, optional
        A limit on the degrees of freedom of B, which are otherwise m - 1.
    is_finite_population : bool, default False
        Whether the standard errors have a finite population correction.
    """
    analyses = [_read_analysis(result) for result in results]
    n_sets = len(analyses)
    estimates = pd.DataFrame([pd.Series(analysis.params) for analysis in analyses])
    if estimates.isna().any(axis=None):
        raise MnarError(
            "The analyses of the data sets give missing estimates or different terms. Make each "
            "analysis return the same terms."
        )

    variances = [np.atleast_1d(np.asarray(analysis.bse, float)) ** 2 for analysis in analyses]
    within = np.mean(variances, axis=0)
    between = (1 + 1 / n_sets) * estimates.var().to_numpy()
    between_share = np.clip(between / np.maximum(within + between, 1e-300), 1e-9, 1 - 1e-9)

    residual_dfs = np.array([analysis.df_resid for analysis in analyses])
    complete_df = np.minimum(residual_dfs.mean(axis=0), _MAX_DF)
    # Barnard and Rubin's (1999) rule takes W for the complete data's information. After a finite
    # population correction it is not, so W and B are then joined by Satterthwaite's rule.
    barnard_rubin_df = complete_df * (complete_df + 1) / (complete_df + 3) * (1 - between_share)
    satterthwaite_df = complete_df / (1 - between_share) ** 2
    needs_satterthwaite = is_finite_population | (within <= 1e-9 * between)
    observed_df = np.where(needs_satterthwaite, satterthwaite_df, np.maximum(barnard_rubin_df, 1))
    df = 1 / (between_share**2 / min(n_sets - 1, max_between_df) + 1 / observed_df)

    mean = estimates.mean()
    se = np.sqrt(within + between)
    half_width = special.stdtrit(df, (1 + level) / 2) * se
    table = {
        "estimate": mean,
        "se": se,
        "low": mean - half_width,
        "high": mean + half_width,
        "df": df,
        "missing_information": between_share + (1 - between_share) * 2 / (df + 3),
    }
    without_se = estimates.columns[np.isnan(se)]
    if len(without_se):
        text = (
            "Some rows have no interval, because the analysis gives no standard error, as for a "
            f"group in a single cluster. They are {format_list(without_se)}. Merge small groups."
        )
        notes = (*notes, warn(text))
    return Pooled(pd.DataFrame(table), n_sets, level, notes)


def _read_analysis(result: object) -> Analysis:
    """Read what the user's analysis returned for one data set."""
    if hasattr(result, "params") and hasattr(result, "bse"):
        # A cluster-robust fit of statsmodels keeps its own degrees of freedom apart.
        df = getattr(result, "df_resid_inference", None) or getattr(result, "df_resid", np.inf)
        return Analysis(result.params, result.bse, df)
    if isinstance(result, tuple | list) and len(result) == 2:
        return Analysis(*result)
    raise MnarError(
        "The analysis must return a fitted statsmodels model, or the pair (estimates, standard "
        f"errors), not a {type(result).__name__}."
    )
