"""A rule's power and criteria under one group of draws."""

from collections.abc import Mapping

import numpy as np

from bayes_mnar.design.budget import Budget
from bayes_mnar.design.criteria import exact_criteria, power_of
from bayes_mnar.design.moments import node_weights
from bayes_mnar.design.points import Points, kinds_of
from bayes_mnar.errors import FitError
from bayes_mnar.model import theory
from bayes_mnar.model.basis import spanning
from bayes_mnar.model.outcome_integral import Nodes
from bayes_mnar.model.region import Rule
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.parameter_draws.draws import Draws


def group_metrics(
    group: Draws,
    points: Points,
    spend: Mapping[Rule, Floats],
    budget: Budget,
    alpha: float,
    rough: bool,
) -> list[dict[str, Floats]]:
    """The columns of `Problem.metrics`, for each of the rules that has something to `spend`.

    The rules share their `points`, and so the integrals' nodes. A region's all lie inside it.
    """
    frame, link, survey = points.units.frame, group.model.g, group.covariates.survey_design
    rates = np.array([rule.rate(frame) for rule in spend])
    cost, answering, w = budget.costs(frame), budget.answering(frame), points.w
    if group.study is not None:  # An item that a respondent skipped is never recovered.
        answering = answering * (1 - group.study.skipped.sum() / group.study.missing.sum())
    if survey is not None:  # The score test adjusts for the regression's terms too.
        w = np.vstack([w, points.units.x])
        w = spanning(w, points.mass / group.n) @ w
    uneven = _Unevenness(group, points) if survey or group.variation else None
    units, mass, kind = points.units, points.mass, None
    if survey is not None and group.origin is None:
        # Weights and clusters tell equal rows apart only once their information is known.
        first, kinds = kinds_of(frame, *rates.round(12), cost, answering)
        if len(first) < len(frame):
            units, mass, kind = units.take(first), np.bincount(kinds, mass).astype(float), kinds
            w, rates, cost, answering = (a.take(first, -1) for a in (w, rates, cost, answering))
    totals = np.ones((len(spend), len(group), 7))
    floors, sums = (
        np.array([rule.floor for rule in spend], float),
        np.array([*spend.values()], float),
    )

    def fill(at: Integers, nodes: Nodes) -> None:
        by_point = np.empty((len(spend), len(at) * (uneven is not None), 2, len(units)))
        totals[:, at, :5] = exact_criteria(
            link.code,
            w,
            mass,
            rates,
            floors,
            cost,
            answering,
            sums.take(at, axis=1),
            nodes.eta,
            nodes.signal,
            node_weights(nodes),
            by_point,
        )
        if kind is not None:
            by_point = (by_point / mass).take(kind, axis=3) * points.mass
        if uneven is not None:
            for out, own in zip(totals, by_point, strict=True):
                out[at, 5], out[at, 6] = uneven.summed(at, own)

    group.integrate(units, fill, rough=rough)
    return [
        _columns(group, rule, out, money if budget.money is None else out[:, 3], alpha)
        for (rule, money), out in zip(spend.items(), totals, strict=True)
    ]


def _columns(
    group: Draws, rule: Rule, totals: Floats, wanted: Floats, alpha: float
) -> dict[str, Floats]:
    """From the `totals` of `exact_criteria` and `_Unevenness`, and the contacts `wanted`."""
    noncentrality, information, eligible, contacted, answered, efficiency, effective = totals.T
    link, survey = group.model.g, group.covariates.survey_design
    if np.isnan(totals[:, :5]).any():
        raise FitError(
            f"The criterion cannot be computed for {rule}: under some draws nearly all or "
            "none of its outcomes are missing. Check the units of lam and psi, and the priors."
        )
    df, freedom = group.psi.shape[1], survey.degrees_of_freedom() if survey else None
    wald = information * (group.psi[:, 0] ** 2 if df == 1 else 1.0)
    uniform = np.maximum(noncentrality, 0.0) * efficiency  # Were psi the same for all units.
    if group.variation:
        ratio = np.where(wald > 1e-3, noncentrality / np.maximum(wald, 1e-3), 1.0)
        noncentrality = ratio * information * effective**2
    noncentrality = np.maximum(noncentrality, 0.0) * efficiency
    c2, c_star = theory.corollary_1(link, np.minimum(answered / eligible, 1.0))
    with np.errstate(divide="ignore"):
        variance = 1 / (information * efficiency) if df == 1 else np.full(len(group), np.nan)
    return {
        "power": power_of(noncentrality, df, alpha, freedom),
        "noncentrality": noncentrality,
        "variance": variance,
        "wald": wald,
        "uniform": uniform,
        "c2": c2,
        "c_star": c_star,
        "needed": wanted / eligible,
        "recovered": contacted,
    }


class _Unevenness:
    """What survey weights, clusters and a psi that varies do to the test, to first order in psi.

    With c each unit's information and u its weight, the weighted score has the mean
    ``sum(u c psi)`` and the variance ``sum(u^2 c)``, plus the covariances within clusters.
    """

    def __init__(self, group: Draws, points: Points) -> None:
        self._group, self._points, frame = group, points, points.units.frame
        self._weights, self._alike = group.covariates.weights(frame), group.cluster_effects
        if self._alike is not None:
            self._cluster = self._alike.cluster[frame.index]

    def summed(self, at: Integers, by_point: Floats) -> tuple[Floats, Floats]:
        """For some draws: the share of the information that is left, and the psi that is seen."""
        plain, information = np.maximum(by_point, 0.0).swapaxes(0, 1)
        weights, draws = self._weights, self._group.take(at)
        mean, variance = information @ weights, information @ weights**2
        if self._alike is not None:
            each = weights * np.sqrt(plain * information)
            totals = np.array([np.bincount(self._cluster, row) for row in each])
            pairs = np.sum(totals**2, axis=1) - np.sum(each**2, axis=1)
            variance = variance + self._alike.covariance * pairs
        seen = draws.psi[:, 0]
        if draws.variation:
            seen = seen + (draws.deviation(self._points.units) * information) @ weights / mean
        return mean**2 / (variance * information.sum(axis=1)), seen
