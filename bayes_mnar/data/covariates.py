"""The distribution of the covariates, over which designs and scenarios take expectations.

It is either the empirical distribution of a study's rows (`EmpiricalCovariates`), or a product of
independent margins (`IndependentCovariates`). Both give equally likely points and a quadrature rule
over a region.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from functools import cache, cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.polynomial.legendre import leggauss
from scipy import special

from bayes_mnar.aliases import Level
from bayes_mnar.data.columns import read_covariate, read_covariate_frame
from bayes_mnar.data.survey import SurveyDesign, read_survey_design
from bayes_mnar.errors import DesignError, ModelError, suggest_name
from bayes_mnar.frames import as_pandas
from bayes_mnar.limits import require_positive
from bayes_mnar.model.region import Region, Side
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

_MAX_NORMAL_SCORE = 6.0
"""A continuous margin is integrated between the normal scores of minus and plus this."""
_MIN_ORDER = 10
_MAX_ORDER = 512
"""The limits on a product rule's number of nodes for each continuous covariate."""
_MAX_NODES_PER_PANEL = 64
_N_REFERENCE_POINTS = 4096
_NEGLIGIBLE_TAIL = 1e-10
"""The probability that is cut from each tail of a discrete SciPy distribution."""
_MAX_DISCRETE_RANGE = 10_000


class Quadrature(NamedTuple):
    """Points in a region of the covariates, and the probability that each stands for."""

    points: pd.DataFrame
    probabilities: Floats
    """They add up to the probability of the region."""


class MarginRule(NamedTuple):
    """A quadrature rule for one covariate."""

    nodes: Floats | pd.Categorical
    probabilities: Floats


class EmpiricalCovariates:
    """The empirical distribution of a table, in which each row is equally likely.

    Parameters
    ----------
    frame : pandas.DataFrame
        The covariates. They are kept as `reference`.
    design : SurveyDesign, optional
        How the rows were sampled, if they come from a survey.
    """

    design_effect = 1.0
    """Rows have no stated design effect. That of a survey follows from its design."""

    def __init__(self, frame: pd.DataFrame, design: SurveyDesign | None = None) -> None:
        self.reference = frame
        self.survey_design = design

    @cached_property
    def sd(self) -> dict[str, float]:
        """The standard deviation of each numeric covariate."""
        return self.reference.select_dtypes("number").std().fillna(0.0).to_dict()

    def locate(self, rows: pd.DataFrame) -> Integers | None:
        """Return the positions of `rows` in the reference table, or None if they are other rows.

        They are recognised if they are all the rows in order, or some rows under their integer
        index, and in either case have the same covariate values.
        """
        reference = self.reference
        candidates = []
        if len(rows) == len(reference):
            candidates.append(np.arange(len(reference)))
        if rows.index.dtype.kind in "iu":
            candidates.append(reference.index.get_indexer(rows.index))
        for positions in candidates:
            if (positions >= 0).all() and all(
                _has_equal_values(column.take(positions), rows.get(name))
                for name, column in reference.items()
            ):
                return positions
        return None

    def require_positions(
        self, rows: pd.DataFrame, subject: str, remedy: str = "Use the same data."
    ) -> Integers:
        """Return the positions of `rows` in the reference table, and refuse any other rows.

        For the message, `subject` names the values that are known only for the reference rows.
        """
        row_positions = self.locate(rows)
        if row_positions is None:
            raise DesignError(
                f"{subject} are known only for the original rows of the data, but these rows "
                f"differ or are in another order. {remedy}"
            )
        return row_positions

    def get_relative_weights(self, rows: pd.DataFrame) -> Floats:
        """Return the survey weights of some of the rows, as multiples of the mean weight."""
        design = self.survey_design
        if design is None or not np.ptp(design.weights):
            return np.ones(len(rows))
        row_positions = self.require_positions(rows, "The design's survey weights")
        return design.weights[row_positions] / design.weights.mean()

    def select_subset(self, max_rows: int) -> Integers:
        """Return the sorted positions of a fixed random subset of at most `max_rows` rows.

        A smaller subset is part of every larger one.
        """
        n_rows = len(self.reference)
        if n_rows <= max_rows:
            return np.arange(n_rows)
        return np.sort(np.random.default_rng(0).permutation(n_rows)[:max_rows])

    def resample(self, rng: np.random.Generator, n_studies: int, n_units: int) -> Integers:
        """Draw the rows of simulated studies, as positions of shape (n_studies, n_units).

        Rows are drawn with replacement, except that a survey keeps its rows, in random order.
        """
        if self.survey_design is None:
            return rng.integers(len(self.reference), size=(n_studies, n_units))
        return rng.permuted(np.tile(np.arange(n_units), (n_studies, 1)), axis=1)

    def select_points(self, max_points: int) -> pd.DataFrame:
        """Return at most `max_points` equally likely rows that represent the distribution."""
        return self.reference.take(self.select_subset(max_points))

    def build_quadrature(self, region: Region, max_points: int) -> Quadrature:
        """Return at most `max_points` rows in `region`, which share its probability equally."""
        rows_inside = self.reference[region.contains(self.reference)]
        points = EmpiricalCovariates(rows_inside).select_points(max_points)
        region_probability = len(rows_inside) / len(self.reference)
        return Quadrature(points, np.full(len(points), region_probability / max(len(points), 1)))

    def is_same_as(self, other: object) -> bool:
        """Return whether `other` has the same rows and the same survey design."""
        if not (isinstance(other, EmpiricalCovariates) and self.reference.equals(other.reference)):
            return False
        if self.survey_design is None or other.survey_design is None:
            return self.survey_design is other.survey_design
        return self.survey_design.columns.equals(other.survey_design.columns)


class ContinuousMargin:
    """The margin of a covariate that has a frozen continuous SciPy distribution, `law`."""

    def __init__(self, law: rv_frozen) -> None:
        self.law = law
        self.key: tuple[Hashable, ...] = (law.dist.name, law.args, tuple(sorted(law.kwds.items())))
        """Two margins with equal keys are the same distribution."""
        if not hasattr(scipy.stats, str(law.dist.name)):
            self.key += (id(law.dist),)  # A name identifies only SciPy's own distributions.

    def quantile(self, probability: Floats) -> Floats:
        """Return the quantiles at these cumulative probabilities."""
        return self.law.ppf(probability)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        """Return independent draws."""
        return self.law.rvs(size=size, random_state=rng)

    def find_probability_ranges(self, side: Side | None) -> Floats:
        """Return the distribution function at the ends of each interval of `side`, (intervals, 2).

        A `side` is a region's restriction on this covariate, and None is no restriction.
        """
        if side is None:
            return np.array([[0.0, 1.0]])
        return np.asarray(self.law.cdf(np.array(side, dtype=float)))

    def build_rule(self, side: Side | None, order: int) -> MarginRule:
        """Return a Gauss-Legendre rule of about `order` nodes on each interval of `side`.

        The variable of integration is the normal score ``s = Phi^-1(F(x))``, in which any tail is
        as thin as a normal one. A node's probability is its weight times the normal density at s.
        """
        score_ranges = special.ndtri(self.find_probability_ranges(side))
        score_ranges = np.clip(score_ranges, -_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE)
        half_widths = np.diff(score_ranges) / 2
        unit_nodes, unit_weights = _build_legendre_rule(order)
        scores = (score_ranges[:, :1] + half_widths * (1 + unit_nodes)).ravel()
        weights = (half_widths * unit_weights).ravel()
        probabilities = weights * np.exp(-0.5 * scores**2) / math.sqrt(2 * math.pi)
        return MarginRule(self.quantile(special.ndtr(scores)), probabilities)


class DiscreteMargin:
    """The margin of a covariate that has finitely many values or categories."""

    def __init__(self, values: Floats | pd.Categorical, probabilities: Floats) -> None:
        self.values = values
        self.probabilities = probabilities / probabilities.sum()
        self.key = (tuple(values), tuple(probabilities))
        """Two margins with equal keys are the same distribution."""

    def quantile(self, probability: Floats) -> Floats | pd.Categorical:
        """Return the values at these cumulative probabilities, in the order of `values`."""
        boundaries = np.cumsum(self.probabilities)[:-1]
        return self.values[np.searchsorted(boundaries, probability, side="right")]

    def sample(self, rng: np.random.Generator, size: int) -> Floats | pd.Categorical:
        """Return independent draws."""
        return self.quantile(rng.random(size))

    def find_probability_ranges(self, side: Side | None) -> Floats:
        """Return the step of the distribution function at each value on `side`, (values, 2)."""
        upper = np.cumsum(self.probabilities)
        steps = np.column_stack([upper - self.probabilities, upper])
        return steps[self._mark_values_on(side)]

    def build_rule(self, side: Side | None, order: int) -> MarginRule:
        """Return the values on `side` with their probabilities. This is exact for any `order`."""
        is_inside = self._mark_values_on(side)
        return MarginRule(self.values[is_inside], self.probabilities[is_inside])

    def _mark_values_on(self, side: Side | None) -> Flags:
        """Return which values satisfy a region's restriction on this covariate."""
        region = Region({} if side is None else {"value": side})
        return region.contains(pd.DataFrame({"value": self.values}))


class IndependentCovariates:
    """Independent covariates, each with its own marginal distribution.

    A `design_effect` stands for a survey that is yet to be drawn. It multiplies the variance that
    an estimate would have with complete data.
    """

    survey_design = None

    def __init__(
        self, margins: dict[str, ContinuousMargin | DiscreteMargin], design_effect: float = 1.0
    ) -> None:
        self.margins = margins
        self.design_effect = design_effect
        self._points_by_size: dict[int, pd.DataFrame] = {}

    @cached_property
    def reference(self) -> pd.DataFrame:
        """The rows on which the formulas' knots and centres are fixed."""
        return self.select_points(_N_REFERENCE_POINTS)

    @cached_property
    def sd(self) -> dict[str, float]:
        """The standard deviation of each numeric covariate."""
        return EmpiricalCovariates(self.reference).sd

    def select_points(self, max_points: int) -> pd.DataFrame:
        """Return at most `max_points` equally likely points that represent the distribution."""
        if max_points not in self._points_by_size:
            self._points_by_size[max_points] = self._build_sobol_rule(Region({}), max_points).points
        return self._points_by_size[max_points]

    def get_relative_weights(self, rows: pd.DataFrame) -> Floats:
        """Return a weight of 1 for each row, since there is no survey."""
        return np.ones(len(rows))

    def sample(self, rng: np.random.Generator, size: int) -> pd.DataFrame:
        """Draw `size` independent rows."""
        columns = {name: margin.sample(rng, size) for name, margin in self.margins.items()}
        return pd.DataFrame(columns, index=range(size), copy=False)

    def build_quadrature(self, region: Region, max_points: int) -> Quadrature:
        """Return about `max_points` points in `region`, and the probability of each.

        The rule is a product of one rule for each covariate while that is affordable, and else
        Sobol' points. Either moves smoothly with the region's edges.
        """
        margins = self.margins.values()
        n_cells = math.prod(len(m.values) for m in margins if isinstance(m, DiscreteMargin))
        n_continuous = sum(isinstance(m, ContinuousMargin) for m in margins)
        affordable_order = int((max_points / n_cells) ** (1 / max(n_continuous, 1)))
        order = min(affordable_order, _MAX_ORDER)

        if n_continuous == 0:
            is_affordable = n_cells <= max_points
        elif n_continuous <= 3:
            is_affordable = order >= _MIN_ORDER
        else:
            is_affordable = order >= _MIN_ORDER * n_continuous
        if is_affordable:
            return self._build_product_rule(region, order)
        return self._build_sobol_rule(region, max_points)

    def is_same_as(self, other: object) -> bool:
        """Return whether `other` has the same covariates with the same margins."""
        if not isinstance(other, IndependentCovariates):
            return False
        return self._margin_keys == other._margin_keys and self.design_effect == other.design_effect

    @property
    def _margin_keys(self) -> dict[str, Hashable]:
        return {name: margin.key for name, margin in self.margins.items()}

    def _build_product_rule(self, region: Region, order: int) -> Quadrature:
        """Return every combination of the margins' nodes that has a positive probability."""
        sides = region.sides
        rules = {
            name: margin.build_rule(sides.get(name), order) for name, margin in self.margins.items()
        }
        node_numbers = [np.arange(len(rule.probabilities)) for rule in rules.values()]
        grids = np.meshgrid(*node_numbers, indexing="ij")

        columns = {}
        probabilities = np.ones(grids[0].size if grids else 1)
        for (name, rule), grid in zip(rules.items(), grids, strict=True):
            columns[name] = rule.nodes[grid.ravel()]
            probabilities *= rule.probabilities[grid.ravel()]
        points = pd.DataFrame(columns, index=range(len(probabilities)), copy=False)
        if probabilities.all():
            return Quadrature(points, probabilities)
        is_possible = probabilities > 0
        return Quadrature(points[is_possible], probabilities[is_possible])

    def _build_sobol_rule(self, region: Region, max_points: int) -> Quadrature:
        """Return equally likely Sobol' points of the distribution restricted to `region`.

        For each covariate, the ranges of cumulative probability that the region covers are laid
        end to end. A uniform coordinate picks a place along them, and the point takes the quantile
        at that place.
        """
        unit_points = _build_sobol_points(len(self.margins), int(math.log2(max_points)))
        columns = {}
        region_probability = 1.0
        for (name, margin), uniforms in zip(self.margins.items(), unit_points.T, strict=False):
            ranges = margin.find_probability_ranges(region.sides.get(name))
            lengths = np.diff(ranges).ravel()
            if lengths.sum() <= 0:
                return Quadrature(self.reference.iloc[:0], np.zeros(0))
            starts = np.cumsum(lengths) - lengths
            places = uniforms * lengths.sum()
            range_index = np.searchsorted(starts, places, side="right") - 1
            columns[name] = margin.quantile(ranges[range_index, 0] + places - starts[range_index])
            region_probability *= lengths.sum()
        points = pd.DataFrame(columns, index=range(len(unit_points)))
        return Quadrature(points, np.full(len(points), region_probability / len(points)))


Covariates = EmpiricalCovariates | IndependentCovariates


def as_covariates(source: object, model: SelectionModel) -> Covariates:
    """Return the distribution of the model's covariates that the user's `source` describes.

    That is a data frame, or a dictionary that gives each covariate a frozen SciPy distribution or
    a ``{level: probability}``.
    """
    if isinstance(source, EmpiricalCovariates | IndependentCovariates):
        return source
    table = as_pandas(source)
    if isinstance(table, pd.DataFrame):
        if table.empty and model.covariates:
            raise ModelError("The covariates' data frame has no rows.")
        return EmpiricalCovariates(
            read_covariate_frame(table, model), read_survey_design(model.survey, table)
        )

    if model.survey is not None:
        raise ModelError(
            "A model with a survey needs that survey's rows as its covariates. Pass the data "
            "frame, or use model.replace(survey=None) for independent units."
        )
    if not isinstance(source, Mapping):
        raise ModelError(
            "covariates= must be a data frame, or a dictionary such as {'x': stats.norm(0, 4)}."
        )
    for name in source:
        if name not in model.covariates:
            raise ModelError(
                f"{name!r} is not a covariate of the model. {suggest_name(name, model.covariates)}"
            )
    margins = {
        name: _read_margin(name, source.get(name), categorical=name in model.categorical)
        for name in model.covariates
    }
    return IndependentCovariates(margins)


def apply_design_effect(population: Covariates, design_effect: object) -> Covariates:
    """Check a design effect that the user stated, and return the population with it."""
    if design_effect is None or design_effect == population.design_effect:
        return population
    if not isinstance(population, IndependentCovariates):
        raise ModelError(
            "design_effect= applies only to covariates that are given as distributions. For a data "
            "frame, describe its design with survey= in the model."
        )
    checked = require_positive("design_effect", design_effect)
    return IndependentCovariates(population.margins, checked)


def _read_margin(
    name: str, law: rv_frozen | Mapping[Level, float] | None, *, categorical: bool
) -> ContinuousMargin | DiscreteMargin:
    """Check the distribution that the user gave for one covariate, and return it as a margin."""
    family = getattr(law, "dist", None)
    if isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete):
        _require_valid_parameters(name, law)
    if isinstance(family, scipy.stats.rv_continuous) and not categorical:
        return ContinuousMargin(law)
    if isinstance(family, scipy.stats.rv_discrete):
        law = _tabulate_probabilities(law)
    if not isinstance(law, Mapping):
        raise ModelError(
            f"The covariate {name!r} needs a frozen univariate SciPy distribution such as "
            "stats.norm(0, 4), or for categories a dictionary {level: probability}. For correlated "
            "covariates, pass a large sample of them as a data frame."
        )

    probabilities = np.array(list(law.values()), dtype=float)
    if not ((probabilities >= 0).all() and abs(probabilities.sum() - 1) < 1e-6):
        raise ModelError(f"The probabilities of {name!r} must be positive and add up to 1.")
    is_possible = probabilities > 0
    values = pd.Series(list(law), name=name)[is_possible]
    return DiscreteMargin(
        read_covariate(values, categorical=categorical), probabilities[is_possible]
    )


def _require_valid_parameters(name: str, law: rv_frozen) -> None:
    """Refuse a SciPy distribution whose median is not one finite number."""
    median = law.median()
    if np.ndim(median) or not np.isfinite(median):
        raise ModelError(f"The distribution of {name!r} has invalid parameters: {law.kwds}.")


def _tabulate_probabilities(law: rv_frozen) -> dict[Level, float] | None:
    """Return a discrete SciPy distribution as a table, or None if it has too many values."""
    low, high = law.ppf([_NEGLIGIBLE_TAIL, 1 - _NEGLIGIBLE_TAIL])
    if not high - low < _MAX_DISCRETE_RANGE:
        return None
    support = np.arange(low, high + 1)
    masses = law.pmf(support)
    return dict(zip(support, masses / masses.sum(), strict=True))


def _has_equal_values(column: pd.Series, other: pd.Series | None) -> bool:
    """Return whether two columns agree position by position, whatever their indexes."""
    if other is None:
        return False
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype == other.dtype:
        return column.array.equals(other.array)
    if column.dtype.kind == other.dtype.kind == "f":
        return np.array_equal(column.to_numpy(), other.to_numpy(), equal_nan=True)
    return np.array_equal(np.asarray(column), np.asarray(other))


@cache
def _build_legendre_rule(order: int) -> tuple[Floats, Floats]:
    """Return about `order` Gauss-Legendre nodes on [-1, 1] and their weights, in equal panels."""
    n_panels = math.ceil(order / _MAX_NODES_PER_PANEL)
    nodes, weights = leggauss(order // n_panels)
    panel_centres = (2 * np.arange(n_panels) + 1) / n_panels - 1
    all_nodes = (panel_centres[:, None] + nodes / n_panels).ravel()
    return all_nodes, np.tile(weights / n_panels, n_panels)


@cache
def _build_sobol_points(n_dimensions: int, log2_points: int) -> Floats:
    """Return fixed Sobol' points in the unit cube, of shape (2**log2_points, dimensions).

    Each coordinate is moved to the middle of its cell, among as many equal cells as points.
    """
    n_points = 2**log2_points
    if n_dimensions <= 1:
        return (np.arange(n_points)[:, None] + 0.5) / n_points
    sequence = scipy.stats.qmc.Sobol(n_dimensions, rng=np.random.default_rng(0))
    points = sequence.random_base2(log2_points)
    return (np.floor(points * n_points) + 0.5) / n_points
