"""Residual diagnostics: whether the respondents' outcomes follow the model's family."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.data.stage_one import choose_family
from bayes_mnar.data.study import Study
from bayes_mnar.errors import warn
from bayes_mnar.model.families import Normal
from bayes_mnar.model.whitening import compute_weighted_whitener
from bayes_mnar.notes import Kind, Note, drop_notes
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng

DEPENDS_ON_FAMILY = (
    "The test's p-value and the results of estimate() do not depend on the family. It does affect "
    "the posterior, the efficiency of the design, and the predicted power and standard error."
)

_SIGNIFICANCE_LEVEL = 0.01
_LARGE_SKEWNESS = 0.3
_LARGE_KURTOSIS = 1.0
_LARGE_CORRELATION = 0.1
_MIN_DISPERSION = 0.7
"""Counts with less than this share of a Poisson's variance are too regular for their family."""
_LARGE_SHIFT = 0.5
_SMALL_SD_RATIO = 0.5
"""A joint model has changed psi much if it moves it by that many sds, or narrows it to this."""
_TINY = 1e-300
"""Keeps a tail probability above 0, so that its normal score is finite."""


class _Departure(NamedTuple):
    """One way in which residuals can differ from independent standard normal values."""

    size: float
    z_score: float
    large_size: float
    """The size above which it is flagged, if it is also significant."""


def compute_quantile_residuals(study: Study) -> Floats:
    """Return the respondents' quantile residuals, which are standard normal if the family fits.

    These are Dunn and Smyth's (1996): the normal score of each outcome's place in its own fitted
    distribution. A discrete outcome takes a random place within its step, the same on each call.
    """
    if study.model.outcome_family == Normal():
        return study.residuals
    respondents = np.flatnonzero(~study.missing)
    law = study.units.take(respondents).build_law(study.fitted_parameters)
    (lower_tail,), (upper_tail,) = law.compute_tails(study.y[respondents])
    point_mass = np.maximum(1 - lower_tail - upper_tail, 0)
    place_in_step = make_rng(0, "residuals").random(len(respondents))
    lower_tail = lower_tail + point_mass * place_in_step + _TINY
    upper_tail = upper_tail + point_mass * (1 - place_in_step) + _TINY
    # The smaller tail is the more precise.
    return np.where(lower_tail < upper_tail, special.ndtri(lower_tail), -special.ndtri(upper_tail))


def tabulate_residual_checks(study: Study) -> pd.DataFrame:
    """Return the size and p-value of four departures of the quantile residuals from the model.

    They are skewness, excess kurtosis, the correlation of the absolute residuals with the linear
    predictor, and that of the residuals with its square. One that is large and significant is
    flagged.
    """
    residuals = compute_quantile_residuals(study)
    n = len(residuals)
    x = study.units.x[:, ~study.missing]
    whitened_x = compute_weighted_whitener(x, np.ones(n)) @ x
    predictor = study.fitted_parameters["beta"][0] @ x
    predictor = (predictor - predictor.mean()) / (predictor.std() or 1)
    # The part of the squared predictor that is orthogonal to the regression's terms.
    curve = predictor**2 - (whitened_x @ predictor**2 / n) @ whitened_x

    standardised = (residuals - residuals.mean()) / residuals.std()
    squares = standardised * standardised
    skewness = float(squares @ standardised / n)
    kurtosis = float(squares @ squares / n - 3)
    departures = {
        "skewness": _Departure(skewness, skewness * np.sqrt(n / 6), _LARGE_SKEWNESS),
        "excess kurtosis": _Departure(kurtosis, kurtosis * np.sqrt(n / 24), _LARGE_KURTOSIS),
        "spread changes with the mean": _measure_correlation(np.abs(residuals), predictor),
        "curvature": _measure_correlation(residuals, curve),
    }

    sizes, z_scores, large_sizes = np.array(list(departures.values())).T
    pvalues = 2 * special.ndtr(-np.abs(z_scores))
    is_flagged = (np.abs(sizes) > large_sizes) & (pvalues < _SIGNIFICANCE_LEVEL)
    table = {"size": sizes, "p": pvalues, "flagged": is_flagged}
    return pd.DataFrame(table, index=list(departures))


def describe_residuals(study: Study, table: pd.DataFrame) -> Note | None:
    """Warn of underdispersed counts, or else note the departures that `table` flags, if any."""
    dispersion = _detect_underdispersion(study)
    if dispersion is not None:
        return warn(
            f"The counts of {study.model.outcome!r} are underdispersed, so the predicted power is "
            f"too high and a required budget too low. They have {dispersion:.0%} of a Poisson's "
            "variance. The test and the estimates remain valid. Use family='normal', or "
            "family='ordinal' for few values.",
            kind=Kind.FAMILY,
        )
    flagged = table[table["flagged"]]
    if flagged.empty:
        return None
    return Note(
        f"The residuals do not fit the {study.model.family} regression "
        f"({_format_sizes(flagged)}). {DEPENDS_ON_FAMILY}",
        Kind.FAMILY,
    )


def warn_of_better_family(study: Study) -> str | None:
    """Warn if the outcome is modelled as normal, but ``family="auto"`` would choose another."""
    was_chosen_from_data = drop_notes(study.reading_notes, Kind.FAMILY) != study.reading_notes
    if study.model.family != "normal" or was_chosen_from_data:
        return None
    family, reason = choose_family(study)
    if family == "normal":
        return None
    return warn(
        f"{study.model.outcome!r} is modelled as normal, but the {family} family suits it better. "
        f"The reason is that {reason}. The test is valid either way. For a better design and "
        f"imputed values in range, use family={family!r}.",
        kind=Kind.FAMILY,
    )


def describe_departure_from_family(study: Study) -> str:
    """Return a clause on how the residuals' shape differs from the family's, or "" if it fits.

    This is Jarque and Bera's test. Unlike the table's flags it has no minimum size, because a
    posterior that relies on the family is moved by any departure that the data can show.
    """
    shape = tabulate_residual_checks(study).loc[["skewness", "excess kurtosis"]]
    sum_of_squared_z = special.chdtri(1, shape["p"]).sum()
    pvalue = special.chdtrc(2, sum_of_squared_z)
    if not pvalue < _SIGNIFICANCE_LEVEL:
        return ""
    return f"the respondents' residuals do not look {study.model.family} ({_format_sizes(shape)})"


def describe_influential_departure(study: Study, standardised_psi: Floats) -> str:
    """Describe a departure from the family, if a joint model also moved or narrowed psi by much.

    `standardised_psi` has that model's draws, of shape (draws, terms), in standard deviations from
    where psi would be without it. If psi has changed little, the result is "".
    """
    has_moved = np.abs(np.median(standardised_psi, axis=0)).max() > _LARGE_SHIFT
    has_narrowed = standardised_psi.std(axis=0).min() < _SMALL_SD_RATIO
    return describe_departure_from_family(study) if has_moved or has_narrowed else ""


def _detect_underdispersion(study: Study) -> float | None:
    """Return Pearson's dispersion against the Poisson, if clearly too small for a count model."""
    if study.model.family != "negative-binomial":
        return None
    respondents = np.flatnonzero(~study.missing)
    mean = study.units.take(respondents).build_law(study.fitted_parameters).mean[0]
    chi_square = np.sum((study.y[respondents] - mean) ** 2 / np.maximum(mean, 1e-12))
    # A group whose counts are all 0 has no variance under any family.
    n_informative = np.sum(mean > 0.01)
    df = max(n_informative - len(study.units.x), 1)
    is_small = chi_square < _MIN_DISPERSION * df
    if is_small and special.chdtr(df, chi_square) < _SIGNIFICANCE_LEVEL:
        return float(chi_square / df)
    return None


def _measure_correlation(residuals: Floats, term: Floats) -> _Departure:
    """Return the correlation of residuals with a term, which is 0 if the term is constant."""
    correlation = float(np.corrcoef(residuals, term)[0, 1]) if term.std() > 1e-8 else 0.0
    return _Departure(correlation, correlation * np.sqrt(len(residuals)), _LARGE_CORRELATION)


def _format_sizes(table: pd.DataFrame) -> str:
    return ", ".join(f"{name} {size:.2f}" for name, size in table["size"].items())
