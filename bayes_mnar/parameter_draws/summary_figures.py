"""From the figures of a grant application to the parameters of a selection model.

`Scenario.from_summary` uses this. The outcome is binary or normal. Any covariates are one standard
normal x, and being missing depends on the outcome alone: ``logit Pr(M = 1) = lam + psi y``.
"""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import optimize, special

from bayes_mnar.errors import ModelError
from bayes_mnar.limits import require_positive, require_proportion
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Floats

_NODES = np.linspace(-8, 8, 3201)
_WEIGHTS = special.softmax(-(_NODES**2) / 2)
"""The trapezoidal rule for a standard normal variable, which serves steep logistic curves too."""
_MAX_SELECTION_SLOPE = 4.0
"""The most that one standard deviation of the outcome may move the log odds of being missing."""
_MAX_RISK_SLOPE = 10.0
"""The same for the effect of x on the log odds of a binary outcome."""
_MAX_INTERCEPT = 200.0


class Summary(NamedTuple):
    """The checked figures. The outcome's mean and sd are those of the whole population."""

    missing_share: float
    is_binary: bool
    mean: float
    sd: float
    explained: float
    difference: float


def read_summary(
    response_rate: object,
    prevalence: object,
    mean: object,
    sd: object,
    *,
    explained: object,
    difference: object,
) -> Summary:
    """Check the arguments of `Scenario.from_summary`."""
    missing_share = 1 - require_proportion("response_rate", response_rate)
    if (prevalence is None) == (sd is None) or (prevalence is not None and mean is not None):
        raise ModelError(
            "Give either prevalence= for a binary outcome, or sd= and optionally mean= for a "
            "numeric one."
        )
    if prevalence is None:
        centre = 0.0 if mean is None else _require_finite("mean", mean)
        spread = require_positive("sd", sd)
    else:
        centre = require_proportion("prevalence", prevalence)
        spread = math.sqrt(centre * (1 - centre))
    return Summary(
        missing_share,
        is_binary=prevalence is not None,
        mean=centre,
        sd=spread,
        explained=0.0 if explained == 0 else require_proportion("explained", explained),
        difference=_require_finite("difference", difference),
    )


def _require_finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"{name}= must be a number, not {value!r}.")
    return float(value)


def solve_parameters(summary: Summary) -> dict[str, Any]:
    """Return the arguments of the `Scenario` that has these figures, but for its size."""
    if summary.is_binary:
        beta = _solve_binary_regression(summary)
        residual_sd = None
        lam, psi = _solve_binary_selection(summary)
    else:
        beta = (summary.mean, summary.sd * math.sqrt(summary.explained))
        residual_sd = summary.sd * math.sqrt(1 - summary.explained)
        lam, psi = _solve_normal_selection(summary)

    n_terms = 2 if summary.explained else 1
    family = "bernoulli" if summary.is_binary else "normal"
    return {
        "model": SelectionModel("y ~ x" if summary.explained else "y ~ 1", family=family),
        "beta": beta[:n_terms],
        "sigma": residual_sd,
        "lam": (lam, 0.0)[:n_terms],
        "psi": [psi],
        "covariates": {"x": scipy.stats.norm()} if summary.explained else {},
    }


def _solve_intercept(slope: float, share: float) -> float:
    """Return the a for which ``expit(a + slope z)`` has the mean `share`, for standard normal z."""
    if slope == 0:
        return float(special.logit(share))
    return optimize.brentq(
        lambda intercept: special.expit(intercept + slope * _NODES) @ _WEIGHTS - share,
        -_MAX_INTERCEPT,
        _MAX_INTERCEPT,
    )


def _compute_curve(slope: float, share: float) -> Floats:
    """Return, at the nodes, the logistic curve that has this slope and the mean `share`."""
    return special.expit(_solve_intercept(slope, share) + slope * _NODES)


def _solve_binary_regression(summary: Summary) -> tuple[float, float]:
    """Return the coefficients under which Var E[y | x] is the explained share of Var y."""

    def compute_explained(slope: float) -> float:
        risk = _compute_curve(slope, summary.mean)
        return float((risk - summary.mean) ** 2 @ _WEIGHTS / summary.sd**2)

    slope = 0.0
    if summary.explained:
        most_explained = compute_explained(_MAX_RISK_SLOPE)
        if summary.explained > most_explained:
            raise ModelError(
                f"explained={summary.explained:g} is not plausible for a binary outcome. Give a "
                f"share below {math.floor(100 * most_explained) / 100:g}."
            )
        slope = optimize.brentq(
            lambda trial: compute_explained(trial) - summary.explained, 0, _MAX_RISK_SLOPE
        )
    return _solve_intercept(slope, summary.mean), slope


def _solve_binary_selection(summary: Summary) -> tuple[float, float]:
    """Return lam and psi, from the prevalences of the two groups by Bayes' rule."""
    missing_share = summary.missing_share
    among_respondents = summary.mean - missing_share * summary.difference
    among_missing = among_respondents + summary.difference
    if not (0 < among_respondents < 1 and 0 < among_missing < 1):
        raise ModelError(
            f"difference={summary.difference:g} would give respondents the prevalence "
            f"{among_respondents:.3g} and nonrespondents {among_missing:.3g}. Both must lie "
            "between 0 and 1. The prevalence that you give is that of the whole population."
        )
    lam = special.logit(missing_share) + math.log((1 - among_missing) / (1 - among_respondents))
    psi = special.logit(among_missing) - special.logit(among_respondents)
    return float(lam), float(psi)


def _solve_normal_selection(summary: Summary) -> tuple[float, float]:
    """Return the lam and psi under which the two groups' means differ as stated."""
    missing_share = summary.missing_share

    def compute_difference(slope: float) -> float:
        covariance_with_m = (_compute_curve(slope, missing_share) * _NODES) @ _WEIGHTS
        return float(summary.sd * covariance_with_m / (missing_share * (1 - missing_share)))

    slope = 0.0
    if summary.difference:
        largest = compute_difference(_MAX_SELECTION_SLOPE)
        if abs(summary.difference) > largest:
            raise ModelError(
                f"difference={summary.difference:g} is not plausible for sd={summary.sd:g}. Give "
                f"a difference smaller than {largest:.3g}, in the outcome's own units."
            )
        slope = optimize.brentq(
            lambda trial: compute_difference(trial) - summary.difference,
            -_MAX_SELECTION_SLOPE,
            _MAX_SELECTION_SLOPE,
        )
    psi = slope / summary.sd
    return _solve_intercept(slope, missing_share) - psi * summary.mean, psi
