"""Drawing one list: of single units or of whole clusters, for a number of contacts or for money."""

from dataclasses import dataclass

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
    affordable,
    balanced_queue,
    inclusion,
    respondents_kept,
    systematic_sample,
    too_dear,
    within_money,
)


def balance_of(study: Study, request: Request, priors: Priors) -> Floats | None:
    """The fitted outcomes, on the recommended route, where they make an estimate more precise."""
    return study.regression.fitted if is_empirical(priors) and request.estimates else None


def clusters_of(sample: Sample) -> Integers:
    """Each unit's cluster, at the survey's last stage that holds units together."""
    for stage in reversed(sample.survey_design.stages if sample.survey_design else ()):
        if np.bincount(stage.cluster).max() > 1:
            return np.unique(stage.cluster, return_inverse=True)[1]
    raise DesignError(
        "Drawing whole clusters needs clusters of more than one unit. Name their column, as in "
        "survey=Survey(cluster='household') (--cluster)."
    )


@dataclass(frozen=True)
class Pool:
    """The units that a list may be drawn from."""

    candidate: Flags
    cost: Floats | None = None
    """What each unit takes from a sum of money. Without it an amount is a number of contacts."""
    clusters: Integers | None = None
    """The groups whose candidates are drawn together."""
    balance: Floats | None = None
    """Values over which a number of single contacts is spread evenly."""

    @property
    def prices(self) -> Floats:
        """What each unit takes from the amount if it is drawn."""
        return np.where(self.candidate, 1.0 if self.cost is None else self.cost, 0.0)

    def evened(self, rate: Floats) -> Floats:
        """Each cluster's mean rate. Respondents count too, so who is missing has no part in it."""
        if self.clusters is None:
            return rate
        return (np.bincount(self.clusters, rate) / np.bincount(self.clusters))[self.clusters]

    def chances(self, rate: Floats, amount: float, floor: float = 0.0) -> Floats:
        """The chances that follow `rate` and use up `amount`, on average."""
        if self.cost is None:
            return inclusion(rate, self.candidate, int(amount), floor)
        within = ~too_dear(self.cost, self.candidate, amount)
        return inclusion(rate * within, self.prices * within, amount, floor) * within

    def raised(self, before: Floats, rate: Floats, amount: float) -> Floats:
        """The chances of a further list, for units that were passed over with the chances `before`.

        They lift the cumulative chances to a multiple of `rate`, but lower none. If all the units
        with a rate are too few, the others share what is left.
        """
        room = np.where(before < 1, 1 - before, 1.0)
        prices, wanted = self.prices, rate > 0
        if (rest := amount - prices[wanted].sum()) >= -1e-9 * amount:
            return np.where(wanted, 1.0, min(max(rest, 0) / (prices[~wanted].sum() or np.inf), 1))
        # What is spent rises piecewise linearly with the multiple, so its inverse is exact.
        at = self.candidate & wanted
        slope = prices[at] * rate[at] / room[at]
        knots = np.concatenate([before[at], before[at] + room[at]]) / np.tile(rate[at], 2)
        order = np.argsort(knots)
        slopes = np.cumsum(np.concatenate([slope, -slope])[order]).clip(min=0)
        spent = np.cumsum([0.0, *(slopes[:-1] * np.diff(knots[order]))])
        return np.clip((np.interp(amount, spent, knots[order]) * rate - before) / room, 0, 1)

    def draw(
        self, rate: Floats, amount: float, floor: float, rng: np.random.Generator
    ) -> tuple[Floats, Flags]:
        """Each unit's chance, and a list that never takes more than `amount`."""
        if self.clusters is not None:
            return self._whole(self.clusters, rate, amount, floor, rng)
        if self.cost is not None:
            return within_money(rate, self.cost, self.candidate, amount, floor, rng=rng)
        chance = self.chances(rate, amount, floor)
        if self.balance is None:
            queue = np.argsort(rng.random(len(rate)), kind="stable")
        else:
            queue = balanced_queue(self.balance, chance * self.candidate, rng)
        selected = np.zeros(len(rate), dtype=bool)
        selected[queue] = systematic_sample(
            chance[queue], self.candidate[queue], int(amount), rng.random()
        )
        return chance, selected

    def warn_of_dear_clusters(self, ids: pd.Index, amount: float, can_wait: bool) -> list[Note]:
        """Name the candidates whose cluster alone would take more than a list's `amount`."""
        if self.clusters is None:
            return []
        cluster_prices = np.bincount(self.clusters, self.prices)[self.clusters]
        is_dear = self.candidate & (cluster_prices > amount * (1 + 1e-12))
        if not is_dear.any():
            return []
        text = (
            f"The units {format_list(ids[is_dear])} had no chance in this list, because their cluster "
            f"takes {cluster_prices[is_dear].min():,.6g} or more, and the list has {amount:,.6g}. "
        )
        if can_wait:
            text += "They wait for a wave that is large enough."
        else:
            text += "The results do not cover them unless an earlier or a larger wave does."
        return [warn(text, kind=Kind.THIS_WAVE)]

    def _whole(
        self, of: Integers, rate: Floats, amount: float, floor: float, rng: np.random.Generator
    ) -> tuple[Floats, Flags]:
        """As many clusters as `amount` is sure to cover, evenly over their sizes."""
        price, rate = np.bincount(of, self.prices), np.bincount(of, rate) / np.bincount(of)
        rate = rate.round(13)  # Equal rates stay equal, whatever a cluster's size.
        queue = np.lexsort((rng.random(len(price)), price))
        chance, chosen, live = np.zeros(len(price)), np.zeros(len(price), bool), price[queue] > 0
        count = affordable(rate[queue], price[queue], live, float(amount), floor)
        if not count:  # A cluster that costs more than the whole amount has no chance in this list.
            queue = queue[price[queue] <= amount * (1 + 1e-12)]
            live = price[queue] > 0
            count = affordable(rate[queue], price[queue], live, float(amount), floor)
        if count:
            chance[queue] = inclusion(rate[queue], live, count, floor)
            chosen[queue] = systematic_sample(chance[queue], live, count, rng.random())
        return chance[of], chosen[of] & self.candidate


def order_with(order: Integers, units: Flags, rng: np.random.Generator) -> Integers:
    """A random order that holds these `units` too, and keeps those that it had in their turn."""
    new = rng.permutation(np.setdiff1d(np.flatnonzero(units), order))
    is_new = rng.permutation(len(order) + len(new)) < len(new)
    merged = np.empty(len(is_new), np.int64)
    merged[is_new], merged[~is_new] = new, order
    return merged


def respondents_used(
    study: Study, eligible: Flags, order: Integers, c2: float | Floats
) -> Integers:
    """The c2 subsample: the first of the eligible respondents in a stored random `order`.

    A smaller c2 takes a part of a larger one, so nothing is drawn after outcomes have been seen.
    With a c2 for each unit, a respondent is kept if it comes within its own share of the order.
    """
    shares, candidates = np.broadcast_to(c2, len(study)), eligible & ~study.missing
    if (shares[candidates] >= 1).all():
        return np.flatnonzero(candidates)
    queue = order[candidates[order]]
    distinct, which = np.unique(shares[queue], return_inverse=True)
    sizes = np.array([respondents_kept(share, len(queue)) for share in distinct])
    return np.sort(queue[np.arange(len(queue)) < sizes[which]])
