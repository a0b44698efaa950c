"""Drawing one list of contacts: of single units or whole clusters, for a number or a sum of money.

The first wave (`draw_contacts`) and the later ones (`next_wave`) both draw their lists here. A
design gives each unit a rate, to which its selection probability is proportional, up to 1. Every
array has a value for each unit of the study. A unit that is not a candidate, such as a respondent,
has the selection probability that it would have had as one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.sample import Sample
from bayes_mnar.data.study import Study
from bayes_mnar.design.request import Request
from bayes_mnar.errors import DesignError, format_list, warn
from bayes_mnar.model.priors import Priors, is_empirical
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.unequal_sampling import (
    compute_inclusion_probabilities,
    draw_balanced_order,
    draw_systematic_sample,
    draw_within_money,
    find_affordable_size,
    is_too_expensive,
)

_PRICE_TOLERANCE = 1e-12
"""A price may exceed an amount by this share of it, as rounding error, and still be covered."""
_TOTAL_TOLERANCE = 1e-9
"""The same, for the total price of all the candidates with a positive rate."""


class ContactList(NamedTuple):
    """One list of contacts, with the probabilities with which it was drawn."""

    probability: Floats
    selected: Flags


@dataclass(frozen=True)
class CandidatePool:
    """The units that a list may be drawn from, and how they are to be drawn.

    An `amount` is the size of the list: a sum of money if there is a `cost`, and else a number of
    contacts. A `floor` is the part of each rate that is not scaled to that amount.
    """

    is_candidate: Flags
    """Whether each unit may be drawn."""
    cost: Floats | None = None
    """What each unit takes from a sum of money."""
    clusters: Integers | None = None
    """Each unit's cluster, if the candidates of a cluster are drawn together."""
    balance: Floats | None = None
    """Values over which a number of single contacts is spread evenly."""

    @property
    def prices(self) -> Floats:
        """What each unit takes from the amount if it is drawn, and 0 for the non-candidates."""
        return np.where(self.is_candidate, 1.0 if self.cost is None else self.cost, 0.0)

    def average_within_clusters(self, rate: Floats) -> Floats:
        """Give each unit its cluster's mean rate, if clusters are drawn whole.

        Respondents count towards the mean too, so that it does not depend on who is missing.
        """
        if self.clusters is None:
            return rate
        return _average_by_cluster(self.clusters, rate)[self.clusters]

    def compute_probabilities(self, rate: Floats, amount: float, floor: float = 0.0) -> Floats:
        """Return the selection probabilities that follow `rate` and use up `amount` on average."""
        if self.cost is None:
            return compute_inclusion_probabilities(rate, self.is_candidate, int(amount), floor)
        is_affordable = ~is_too_expensive(self.cost, self.is_candidate, amount)
        probability = compute_inclusion_probabilities(
            rate * is_affordable, self.prices * is_affordable, amount, floor
        )
        return probability * is_affordable

    def compute_conditional_probabilities(
        self, before: Floats, rate: Floats, amount: float
    ) -> Floats:
        """Return the probabilities of a further list, for units that no earlier list has drawn.

        The cumulative probabilities so far are `before`. The list lifts them to ``k rate``, but
        lowers none. So a unit's conditional probability is ``(k rate - before) / (1 - before)``,
        kept between 0 and 1, where k makes the list use up `amount` on average. If all the units
        with a positive rate cost less than that, they are certain, and the others share the rest.
        """
        prices = self.prices
        has_rate = rate > 0
        surplus = amount - prices[has_rate].sum()
        if surplus >= -_TOTAL_TOLERANCE * amount:
            price_of_others = prices[~has_rate].sum()
            share_of_others = max(surplus, 0) / price_of_others if price_of_others else 0.0
            return np.where(has_rate, 1.0, min(share_of_others, 1))

        headroom = np.where(before < 1, 1 - before, 1.0)
        rows = self.is_candidate & has_rate
        multiple = _solve_for_multiple(
            before[rows], headroom[rows], rate[rows], prices[rows], amount
        )
        return np.clip((multiple * rate - before) / headroom, 0, 1)

    def draw(
        self, rate: Floats, amount: float, floor: float, rng: np.random.Generator
    ) -> ContactList:
        """Draw a list that follows `rate` and never takes more than `amount`.

        A number of single contacts is a systematic sample from the units in random order. With a
        `balance`, that order is random only within strata of similar values.
        """
        if self.clusters is not None:
            return self._draw_clusters(self.clusters, rate, amount, floor, rng)
        if self.cost is not None:
            probability, selected = draw_within_money(
                rate, self.cost, self.is_candidate, amount, floor, rng=rng
            )
            return ContactList(probability, selected)

        probability = self.compute_probabilities(rate, amount, floor)
        if self.balance is None:
            order = np.argsort(rng.random(len(rate)), kind="stable")
        else:
            order = draw_balanced_order(self.balance, probability * self.is_candidate, rng)
        selected = np.zeros(len(rate), dtype=bool)
        selected[order] = draw_systematic_sample(
            probability[order], self.is_candidate[order], int(amount), rng.random()
        )
        return ContactList(probability, selected)

    def warn_of_costly_clusters(
        self, ids: pd.Index, amount: float, *, has_later_wave: bool
    ) -> list[Note]:
        """Name the candidates whose cluster alone would take more than a list's `amount`."""
        if self.clusters is None:
            return []
        cluster_price = np.bincount(self.clusters, self.prices)[self.clusters]
        is_too_costly = self.is_candidate & (cluster_price > amount * (1 + _PRICE_TOLERANCE))
        if not is_too_costly.any():
            return []
        text = (
            "Some units could not be drawn in this wave, because their cluster alone exceeds its "
            f"budget. Each such cluster needs {cluster_price[is_too_costly].min():,.6g} or more, "
            f"and the wave has {amount:,.6g}. The ids are {format_list(ids[is_too_costly])}."
        )
        if has_later_wave:
            text += " A larger wave can draw them."
        else:
            text += " The results exclude them unless another wave is large enough."
        return [warn(text, kind=Kind.THIS_WAVE)]

    def _draw_clusters(
        self,
        clusters: Integers,
        rate: Floats,
        amount: float,
        floor: float,
        rng: np.random.Generator,
    ) -> ContactList:
        """Draw as many whole clusters as `amount` is sure to cover.

        It is a systematic sample from the clusters in order of price, with ties broken at random,
        and so is spread evenly over their sizes. A cluster's rate is the mean of its members'.
        """
        price = np.bincount(clusters, self.prices)
        # Rounded, so that equal rates stay equal whatever a cluster's size.
        cluster_rate = _average_by_cluster(clusters, rate).round(13)
        order = np.lexsort((rng.random(len(price)), price))

        def count_affordable(listed: Integers) -> int:
            has_candidates = price[listed] > 0
            return find_affordable_size(
                cluster_rate[listed], price[listed], has_candidates, float(amount), floor
            )

        n_clusters = count_affordable(order)
        if not n_clusters:  # A cluster that costs more than the whole amount cannot be drawn.
            order = order[price[order] <= amount * (1 + _PRICE_TOLERANCE)]
            n_clusters = count_affordable(order)

        probability = np.zeros(len(price))
        selected = np.zeros(len(price), dtype=bool)
        if n_clusters:
            has_candidates = price[order] > 0
            probability[order] = compute_inclusion_probabilities(
                cluster_rate[order], has_candidates, n_clusters, floor
            )
            selected[order] = draw_systematic_sample(
                probability[order], has_candidates, n_clusters, rng.random()
            )
        return ContactList(probability[clusters], selected[clusters] & self.is_candidate)


def choose_balancing_values(study: Study, request: Request, priors: Priors) -> Floats | None:
    """Return the fitted outcomes if the contacts are to be spread evenly over them, or else None.

    That is done on the recommended route, with empirical priors, if the purpose includes an
    estimate, which it makes more precise.
    """
    return study.regression.fitted if is_empirical(priors) and request.serves_estimate else None


def find_clusters(sample: Sample) -> Integers:
    """Return each unit's cluster, numbered from 0, at the survey's last stage that groups units."""
    stages = sample.survey_design.stages if sample.survey_design else ()
    for stage in reversed(stages):
        if np.bincount(stage.cluster).max() > 1:
            _, clusters = np.unique(stage.cluster, return_inverse=True)
            return clusters
    raise DesignError(
        "whole_clusters=True needs clusters of more than one unit. Name the column of clusters "
        "with cluster= in the survey design."
    )


def _average_by_cluster(clusters: Integers, values: Floats) -> Floats:
    """Return the mean of the units' values in each cluster."""
    return np.bincount(clusters, values) / np.bincount(clusters)


def _solve_for_multiple(
    before: Floats, headroom: Floats, rate: Floats, prices: Floats, amount: float
) -> float:
    """Find the k at which ``sum(prices * clip((k rate - before) / headroom, 0, 1))`` is `amount`.

    That expected spending is piecewise linear in k, so interpolation inverts it exactly. Each unit
    adds to its slope from the k at which the unit's probability leaves 0, until it reaches 1.
    """
    unit_slope = prices * rate / headroom
    knots = np.concatenate([before / rate, (before + headroom) / rate])
    slope_changes = np.concatenate([unit_slope, -unit_slope])
    order = np.argsort(knots)
    slopes = np.cumsum(slope_changes[order]).clip(min=0)
    spending_at_knots = np.cumsum([0.0, *(slopes[:-1] * np.diff(knots[order]))])
    return float(np.interp(amount, spending_at_knots, knots[order]))
