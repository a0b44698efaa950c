"""The variance of a double-sampling estimate, as a function of the chances of recovery.

It is the variance that complete data would leave, plus for each unit
``influence^2 Pr(M = 1 | x) Var(y | x, M = 1) (1 / chance - 1)``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.covariates import Rows
from bayes_mnar.data.study import Study
from bayes_mnar.design.points import kinds_of
from bayes_mnar.errors import DesignError, format_list
from bayes_mnar.estimators.targets import Target, solve
from bayes_mnar.model.basis import Basis, require_independent
from bayes_mnar.model.families.log_link import LogLink
from bayes_mnar.model.outcome_integral import Nodes
from bayes_mnar.model.selection import mean_in_words
from bayes_mnar.model.terms import Units, require_finite
from bayes_mnar.notes import Note, Severity
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.parameter_draws.draws import Draws

# Under a transform such as the log, the squared outcome is far from a polynomial in the nodes.
_MARGIN = 3.0
_REACH = 10.0


class OutcomeMoments(NamedTuple):
    """Of the outcome on the target's scale, given x, for each draw and unit."""

    mean: Floats
    variance: Floats
    missing: Floats
    """Pr(M = 1 | x)."""
    hidden: Floats
    """Pr(M = 1 | x) Var(y | x, M = 1)."""
    of_respondents: Floats
    """E[y | x, M = 0]."""


def outcome_moments(draws: Draws, units: Units, target: Target) -> OutcomeMoments:
    """Integrate over the unknown outcomes."""
    if draws.covariates.survey_design is not None and draws.origin is None:
        first, kind = kinds_of(units.frame)  # A survey's equal rows have not been merged.
        if len(first) < len(units):
            distinct = outcome_moments(draws, units.take(first), target)
            return OutcomeMoments(*np.take(distinct, kind, axis=2))
    if (study := draws.study) is None:
        return _integrated(draws, units, target)
    is_log = isinstance(draws.model.outcome_family, LogLink)
    found = (_capped if is_log else _integrated)(draws, units, target)
    is_weighted = study.survey_design is not None and np.ptp(study.survey_design.weights) > 0
    if draws.origin is not None or draws.model.response != target.model.response:
        return found
    factor = _observed_dispersion(study) if is_log or is_weighted else 1.0
    return found._replace(variance=factor * found.variance, hidden=factor * found.hidden)


def _capped(draws: Draws, units: Units, target: Target) -> OutcomeMoments:
    """Under a log link, a unit in a rare category or far out in a covariate can get an absurd mean
    from a fit, and would decide the whole design. So it is held at a multiple of a usual one."""
    with np.errstate(all="ignore"):
        found = np.array(_integrated(draws, units, target))
        usual = np.array(_integrated(draws, draws.typical_units, target))
    large = np.nanquantile(np.abs(usual), 0.9, axis=2, keepdims=True)
    most = large * np.array([_REACH, _REACH**2, 1, _REACH**2, _REACH])[:, None, None]
    found[2], most[2] = np.where(np.isnan(found[2]), large[2], found[2]), 1.0
    return OutcomeMoments(*np.fmax(np.fmin(found, most), -most))


def _observed_dispersion(study: Study) -> float:
    """The respondents' variance over the fitted one, moved a standard error towards 1.

    A family's one shape is set by the small values. The negative binomial then has far too long a
    tail for counts such as cigarettes a day, and the gamma far too short a one for costs.
    Under a survey the units count as they do in the variance, by their squared weights.
    """
    law = study.units.law(study.fitted_values)
    # One absurd mean, far out in a covariate, would be all of both sums. Planning caps those.
    known = ~study.missing & (law.mean[0] <= np.nanmax(study.y))
    weights = np.ones(len(study)) if study.survey_design is None else study.survey_design.weights
    weights, errors = weights[known], (study.y - law.mean[0])[known]
    # The fit is unweighted, and informative weights move the estimate's centre away from it.
    squares = (weights * (errors - np.average(errors, weights=weights))) ** 2
    fitted = (weights * np.broadcast_to(law.sd[0], len(study))[known]) ** 2
    ratio = np.log(squares.sum() / fitted.sum())
    error = np.linalg.norm(squares / squares.sum() - fitted / fitted.sum())
    return float(np.exp(np.sign(ratio) * max(abs(ratio) - error, 0.0)))


def capped_notes(draws: Draws) -> tuple[str, ...]:
    """A note, if the caps here and in `planning_draws` alter what a design expects.

    They do if they take a tenth off the sum of the squared means, in one draw of twenty.
    """
    study = draws.study
    if study is None or draws.origin is not None:
        return ()
    if not isinstance(draws.model.outcome_family, LogLink):
        return ()
    beta = draws.beta[draws.spaced(max(min(2_000_000 // len(study), 100), 10))]
    usual = np.quantile(beta @ draws.typical_units.x, 0.9, axis=1, keepdims=True)
    largest = np.inf if draws.most_log_mean is None else draws.most_log_mean
    excess = beta @ study.units.x - np.minimum(usual + np.log(_REACH), largest)
    capped, squares = excess > 0, np.exp(2 * excess.clip(-100, 100))
    matters = np.minimum(squares, 1).sum(axis=1) < 0.9 * squares.sum(axis=1)
    if matters.mean() < 0.05:
        return ()
    rows = study.labels[capped[matters].any(axis=0)]
    text = (
        f"Under some draws the model gives {draws.model.outcome!r} an extreme mean in "
        f"row{'s' * (len(rows) > 1)} {format_list(rows, 4)}, as can happen in a category with few "
        "respondents or far out in a covariate. Planning capped such means. If they are real, "
        "those units get too small a chance and the predicted standard error is too small. Merge "
        "rare categories, or transform the covariate. The test and the estimates use no cap."
    )
    return (Note(text, severity=Severity.WARNING, outcomes=[draws.model.outcome]),)


def _integrated(draws: Draws, units: Units, target: Target) -> OutcomeMoments:
    model, out = draws.model, np.empty((5, len(draws), len(units)))
    rescaled = model.response != target.model.response

    def fill(at: Integers, nodes: Nodes) -> None:
        y, pi = nodes.outcome.y, model.g.probability(nodes.eta)
        y = target.model.to_response(model.from_response(y)) if rescaled else y
        if rescaled and not np.isfinite(y[np.isfinite(nodes.outcome.y)]).all():
            raise DesignError(
                f"{target.model.response} is undefined for outcomes that the model expects. Use "
                "the same transform in the model's formula and in the target."
            )
        y = np.broadcast_to(y, pi.shape)
        mean, missing = nodes.mean(y), np.clip(nodes.mean(pi), 1e-300, 1 - 1e-12)
        y = y - mean[:, None]
        shift = nodes.mean(pi * y)
        hidden = np.maximum(nodes.mean(pi * y * y) - shift**2 / missing, 0.0)
        out[:, at] = mean, nodes.mean(y * y), missing, hidden, mean - shift / (1 - missing)

    draws.integrate(units, fill, rough=True, margin=_MARGIN * rescaled)
    return OutcomeMoments(*out)


@dataclass(frozen=True, eq=False)
class Estimand:
    """The mean, or the coefficients of a formula's first term, and each unit's influence on it."""

    draws: Draws
    target: Target
    basis: Basis
    directions: Floats
    """The rows of the inverse information that belong to those coefficients."""
    names: tuple[str, ...]

    def influence(self, frame: pd.DataFrame) -> Floats:
        """The derivative of each coefficient in the outcome of one unit at each row."""
        return self.directions @ self.basis(frame) * self.draws.covariates.weights(frame)

    def hidden(self, units: Units, moments: OutcomeMoments | None = None) -> Floats:
        """What each unit adds to the variance for each unit of ``1 / chance - 1``, by draw."""
        moments = moments or outcome_moments(self.draws, units, self.target)
        each = moments.hidden * np.mean(self.influence(units.frame) ** 2, axis=0)
        return each * (1 - self.skipped[0])

    @property
    def skipped(self) -> tuple[float, float]:
        """The items that respondents skipped, as shares of the missing and of the respondents."""
        if (study := self.draws.study) is None:
            return 0.0, 0.0
        count = int(study.skipped.sum())
        return count / study.missing.sum(), count / (count + np.sum(~study.missing))

    def __str__(self) -> str:
        if not self.target.model.covariates:
            if self.draws.model.outcome_family.is_discrete and not self.target.model.transform:
                return f"the {mean_in_words(self.draws.model, self.draws.value_labels)}"
            return str(self.target)
        return f"the coefficient{'s' * (len(self.names) > 1)} of {', '.join(self.names)}"


def target_of(draws: Draws, formula: str | None) -> Target:
    """What `formula` names, if a design for these draws can serve it."""
    target = Target.of(draws.model, formula)
    if unknown := [name for name in target.model.covariates if name not in draws.model.covariates]:
        raise DesignError(
            f"The target uses {format_list(unknown)}, which the model does not. A design knows only "
            "the model's covariates: add it to the model's formula."
        )
    return target


class VarianceTable:
    """An estimate's variance under each of `draws`, with `mass` units at each of `units`.

    For a term with several coefficients it is the mean of their variances.
    """

    def __init__(self, draws: Draws, units: Units, mass: Floats, formula: str | None) -> None:
        target, frame = target_of(draws, formula), units.frame
        basis, moments = target.basis(frame), outcome_moments(draws, units, target)
        terms, weights = basis(frame), mass * draws.covariates.weights(frame)
        require_finite(terms, basis.names, frame.index, "Use a transform that is defined.")
        require_independent(terms, basis.names, "the target")
        fitted = solve(terms, moments.mean.mean(axis=0), weights, logistic=target.logistic)[1]
        information = weights * (fitted * (1 - fitted) if target.logistic else 1.0)
        first = next((owner for owner in basis.owners if owner.degree), basis.owners[0])
        own = np.array([owner == first for owner in basis.owners])
        scale = np.sqrt(terms**2 @ information)[:, None]
        inverse = np.linalg.inv((terms / scale * information) @ (terms / scale).T) / scale / scale.T
        names = tuple(name for name, kept in zip(basis.names, own, strict=True) if kept)
        self.estimand = Estimand(draws, target, basis, inverse[own], names)
        self.mass, self.missing = mass, moments.missing
        self.hidden = self.estimand.hidden(units, moments)

        # Each draw has coefficients of its own, which one scoring step finds.
        def left(errors: Floats, shares: Floats | float = 1.0) -> Floats:
            moved = (errors * shares * weights) @ terms.T @ inverse @ terms
            return errors - moved * (information / weights)

        errors = left(moments.mean - fitted)
        influence = self.estimand.influence(frame)
        each = (moments.variance + errors**2) * np.mean(influence**2, axis=0) * mass
        self.complete: Floats = each.sum(axis=1)
        """The variance if no outcome were missing."""
        if isinstance(rows := draws.covariates, Rows) and rows.survey_design is not None:
            self.complete = self._under_survey(
                rows, frame, moments, errors, influence, each=each, left=left
            )
        # The other respondents stand for those who skipped the item, whatever the follow-up does.
        of_missing, of_respondents = self.estimand.skipped
        self.of_skipped = self.hidden @ mass * of_missing / (1 - of_missing) / (1 - of_respondents)

    def _under_survey(
        self,
        rows: Rows,
        frame: pd.DataFrame,
        moments: OutcomeMoments,
        errors: Floats,
        influence: Floats,
        each: Floats,
        left: Callable[[Floats, Floats], Floats],
    ) -> Floats:
        """Strata and clusters act through the products of different units' errors.

        The respondents' residuals, weighted up to all units, show how alike those are.
        """
        assert rows.survey_design is not None
        draws, at = self.estimand.draws, rows.positions(frame, "The design's survey weights")
        errors = errors.mean(axis=0)
        if (known := draws.known_outcomes) is not None:
            y = self.estimand.target.model.to_response(draws.model.from_response(known[at]))
            some = np.isnan(known).any()
            centre = (moments.of_respondents if some else moments.mean).mean(axis=0)
            responding = np.maximum(1 - some * moments.missing.mean(axis=0), 0.1)
            shares = ~np.isnan(y) / responding
            # Informative weights put the weighted fit, about which errors count, off the model's.
            errors = errors + left(np.nan_to_num(y - centre), shares) * shares
        errors, kept = influence * errors * self.mass, 1 - rows.survey_design.sampled_share[at]
        between = np.sum(rows.survey_design.deviations(errors, at) ** 2) - np.sum(errors**2 @ kept)
        return np.maximum(each @ kept + between / len(errors), 0.02 * each @ kept)

    def variance(self, chance: Floats) -> Floats:
        """Under each draw, if missing units give their outcomes with these chances."""
        with np.errstate(divide="ignore", invalid="ignore"):
            odds = np.where(self.hidden * self.mass > 0, 1 / chance - 1, 0.0)
        return self.complete + self.of_skipped + (self.hidden * odds) @ self.mass
