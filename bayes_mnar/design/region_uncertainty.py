"""The uncertainty of the recovery region C_A: the locally optimal region of each draw.

`Design.uncertainty` returns it. The robust region is one answer for all the draws, and this shows
how far the answer would move if the parameters were known.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.design.objective import Risk
from bayes_mnar.design.points import MAX_DESIGN_ROWS
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.region.cuboid import CuboidSearch
from bayes_mnar.design.search_options import SearchOptions
from bayes_mnar.display import Result, format_interval
from bayes_mnar.errors import DesignError
from bayes_mnar.frames import as_pandas
from bayes_mnar.model.region import Region
from bayes_mnar.notes import Kind, drop_notes
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import one_blas_thread
from bayes_mnar.plots.rules import plot_region_probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayes_mnar.design.design import Design

_MAX_SEPARATE_SEARCHES = 10
"""Of a sample, so many draws get the whole search of `local_design`. More share their tables."""
_MAX_CELLS = 1_600_000
"""The shared tables hold about so many rows times draws, and take some 100 bytes for each."""
_MIN_ROWS = 2000
_NEARLY_CERTAIN = 0.95
_OPEN_INTERVAL = (-np.inf, np.inf)


@dataclass(frozen=True, eq=False, repr=False)
class RegionUncertainty(Result):
    """The locally optimal region of each draw, beside the design's own region.

    `Design.uncertainty` returns it. It shows how far the region would move if the parameters were
    known. `to_frame` has a row for each edge, with its value in ``this design``, its ``5%``,
    ``50%`` and ``95%`` quantiles over the draws, and in ``restricts`` the probability that the edge
    excludes some units.
    """

    design: Design
    regions: pd.Series
    """The `Region` of each draw or scenario, under its label in `Design.by_draw`."""
    weights: pd.Series
    """The probability of each."""
    notes: tuple[str, ...] = ()

    @cached_property
    def edges(self) -> pd.DataFrame:
        """A row for each draw, and a column for the lower and upper edge of each numeric covariate.

        An open end is infinite. A categorical covariate has a column for each level instead, which
        is 1 where the region holds that level and 0 where not.
        """
        rows = [self._list_edges(region) for region in self.regions]
        columns = pd.MultiIndex.from_tuples(list(rows[0]), names=["covariate", "edge"])
        return pd.DataFrame([list(row.values()) for row in rows], self.regions.index, columns)

    def _list_edges(self, region: Region) -> dict[tuple[str, str], float]:
        """Return one region's row of `edges`."""
        edges = {}
        for name, levels in self._levels_by_covariate.items():
            if levels is None:
                edges[name, "lower"], edges[name, "upper"] = region.bounds.get(name, _OPEN_INTERVAL)
                continue
            is_held = Region({name: region.sides.get(name, set(levels))}).contains(
                pd.DataFrame({name: levels})
            )
            edges |= {
                (name, f"= {level}"): float(held)
                for level, held in zip(levels, is_held, strict=True)
            }
        return edges

    @cached_property
    def _levels_by_covariate(self) -> dict[str, pd.Index | None]:
        """The levels of each covariate that was searched, or None if it is numeric."""
        frame = self.design.population.frame
        return {
            name: frame[name].cat.categories if frame[name].dtype == "category" else None
            for name in _list_searched_covariates(self.design)
        }

    def probability(self, data: pd.DataFrame) -> pd.Series:
        """Return Pr(x in C_A): the share of the draws whose own region holds each row of `data`."""
        data = as_pandas(data)
        probability = np.zeros(len(data))
        for region, weight in self._weight_by_region.items():
            probability += weight * region.contains(data)
        return pd.Series(np.minimum(probability, 1.0), index=data.index, name="probability")

    @cached_property
    def _weight_by_region(self) -> dict[Region, float]:
        """The total probability of each distinct region."""
        totals: dict[Region, float] = {}
        for region, weight in zip(self.regions, self.weights, strict=True):
            totals[region] = totals.get(region, 0.0) + weight
        return totals

    def plot(self, ax: Axes | None = None, *, x: str | None = None, y: str | None = None) -> Axes:
        """Plot Pr(x in C_A) along the covariate `x`, or over `x` and `y`, with the design's region.

        The default is the one or two covariates that the regions restrict most. Any others are
        averaged over the missing units.
        """
        frame, n_missing, _ = self.design.population
        if x is None and y is None:
            x, y = self._choose_plotted_covariates()
        elif x is None:
            x, y = y, None
        assert x is not None
        return plot_region_probability(
            frame, n_missing, self._weight_by_region, self.design.region, ax=ax, x=x, y=y
        )

    def _choose_plotted_covariates(self) -> tuple[str, str | None]:
        """Return the covariate whose sides leave out most missing units, and any runner-up."""
        frame, n_missing, _ = self.design.population
        left_out = pd.Series(0.0, list(self._levels_by_covariate))
        for region, weight in self._weight_by_region.items():
            for name, side in region.sides.items():
                is_outside = ~Region({name: side}).contains(frame)
                left_out[name] += weight * (n_missing @ is_outside)
        ranked = left_out.sort_values(ascending=False, kind="stable")
        has_second = len(ranked) > 1 and ranked.iloc[1] > (1 - _NEARLY_CERTAIN) * n_missing.sum()
        return ranked.index[0], ranked.index[1] if has_second else None

    @property
    def title(self) -> str:
        """The number of draws, and the budget."""
        noun = "draw" if self.design.problem.is_sampled else "scenario"
        if len(self.regions) != 1:
            noun += "s"
        return (
            f"Edges of the locally optimal regions of {len(self.regions):,} {noun}, with "
            f"{self.design.budget}"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return each edge in the design's region, and its quantiles over the draws.

        `restricts` is the probability that the edge is finite, or that the level is left out.
        """
        weights = self.weights.to_numpy()
        own_edges = self._list_edges(self.design.region)
        rows = {}
        for key, values in self.edges.items():
            covariate, _ = key
            is_level = self._levels_by_covariate[covariate] is not None
            restricts = values == 0 if is_level else np.isfinite(values)
            low, median, high = _find_quantiles(values.to_numpy(), weights, [0.05, 0.5, 0.95])
            rows[key] = (own_edges[key], low, median, high, weights @ restricts)
        columns = ["this design", "5%", "50%", "95%", "restricts"]
        return pd.DataFrame(rows.values(), self.edges.columns, columns)

    def brief(self) -> pd.DataFrame:
        """Return the edges that restrict some region, or all of them if none does."""
        table = self.to_frame()
        if table["restricts"].any():
            table = table[table["restricts"] > 0]
        return table.rename(columns={"restricts": "probability that it is needed"})

    def conclusion(self) -> str:
        """Say how many of the missing units are in doubt, and how far the regions agree."""
        frame, n_missing, _ = self.design.population
        shares = n_missing / n_missing.sum()
        probability = self.probability(frame).to_numpy()
        is_inside = probability >= _NEARLY_CERTAIN - 1e-9
        is_outside = probability <= 1 - _NEARLY_CERTAIN + 1e-9
        text = (
            f"Of the missing units, {shares @ is_inside:.0%} are almost certainly inside the "
            f"optimal region, {shares @ is_outside:.0%} are almost certainly outside it, and "
            f"{shares @ ~(is_inside | is_outside):.0%} are uncertain. Almost certainly means with "
            f"a probability of at least {_NEARLY_CERTAIN:g}."
        )
        sizes = np.array([shares @ region.contains(frame) for region in self._weight_by_region])
        weights = np.array(list(self._weight_by_region.values()))
        low, high = np.round(100 * _find_quantiles(sizes, weights, [0.05, 0.95]))
        return (
            f"{text} With probability 0.9, the optimal region holds {format_interval(low, high)}% "
            "of the missing units. Very different regions can have nearly the same power, and "
            "compare_designs() shows how much each loses."
        )


def _find_quantiles(values: Floats, weights: Floats, probabilities: list[float]) -> Floats:
    """Return weighted quantiles that are among the `values`, which may be infinite."""
    order = np.argsort(values)
    return values[order][np.cumsum(weights[order]).searchsorted(probabilities)]


def find_region_uncertainty(design: Design, draws: int) -> RegionUncertainty:
    """Find the locally optimal region under at most so many `draws` of a design's problem."""
    n_draws = limits.require_whole_number("draws", draws, 1, limits.MAX_DRAWS)
    _require_region_for_one_outcome(design)
    problem, notes = _select_draws(design, n_draws)
    options = SearchOptions(design.risk.objective, covariates=_list_searched_covariates(design))
    with one_blas_thread:
        if problem.is_sampled and len(problem) > _MAX_SEPARATE_SEARCHES:
            max_rows = min(max(_MAX_CELLS // len(problem), _MIN_ROWS), MAX_DESIGN_ROWS)
            if problem.n_rows > max_rows:
                notes.append(f"The draws' regions were found on {max_rows:,} of the rows.")
            search = CuboidSearch(problem, options, use_every_draw=True, max_rows=max_rows)
            regions = search.find_local_regions(Risk.from_problem(problem, options.objective))
        else:
            regions = [_search_alone(problem, draw, options) for draw in range(len(problem))]
    if problem.has_unequal_units:
        notes.append(
            "Each draw's region assumes that psi is the same for all units, and that all have "
            "equal weights. If they differ, the best design can be nearer to random recovery."
        )
    return RegionUncertainty(
        design,
        pd.Series(regions, problem.labels, dtype=object, name="region"),
        pd.Series(problem.weights, problem.labels, name="weight"),
        (*drop_notes(design.notes, Kind.THINNING), *notes),
    )


def _require_region_for_one_outcome(design: Design) -> None:
    """Refuse a design whose draws have no locally optimal regions to be compared with it."""
    if design.problem.has_several_outcomes:
        raise DesignError(
            "uncertainty() takes a design for one outcome. Make one from that outcome's "
            f"posterior, as in robust_design(posteriors.of({design.outcomes[0]!r}), ...)."
        )
    if design.shape != "cuboid" or design.request.serves_estimate or design.budget.varies_by_unit:
        raise DesignError(
            "uncertainty() needs a region that was designed for the test. Make a design with "
            "shape='cuboid' and purpose='test', and with no costs or answer rates by unit."
        )
    if not _list_searched_covariates(design):
        raise DesignError("The region has no covariates to restrict, so it is not uncertain.")


def _list_searched_covariates(design: Design) -> list[str]:
    """Return the covariates that the design's search could restrict, or else all of them."""
    return list(design.problem.covariates if design.searched is None else design.searched)


def _select_draws(design: Design, max_draws: int) -> tuple[Problem, list[str]]:
    """Return the problem of those draws that get a region, and notes on any that do not."""
    problem = design.problem
    weights = design.risk.weights
    is_usable = weights > 0
    notes = []
    if design.risk.objective.needs_psi:
        is_mar = problem.gather_by_draw(lambda group: ~group.psi.any(axis=1)).astype(bool)
        is_usable &= ~is_mar
        if not is_usable.any():
            raise DesignError("With psi = 0 no region has power, so none is the best.")
        if weights @ is_mar:
            notes.append(
                f"The {weights @ is_mar:.0%} of the draws with psi = 0 have no best region, and "
                "are left out."
            )
    positions = np.flatnonzero(is_usable)
    problem = problem.take(positions, weights[positions] / weights[positions].sum())
    return replace(problem.thin(max_draws), notes=()), notes


def _search_alone(problem: Problem, draw: int, options: SearchOptions) -> Region:
    """Run the search of `local_design` under one draw."""
    local = problem.take(np.array([draw]), np.ones(1))
    local = replace(local, labels=pd.Index([0], name="scenario"))
    return CuboidSearch(local, options).find_best(Risk.from_problem(local, options.objective))
