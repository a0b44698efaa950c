"""The distribution of the covariates: a study's own rows, or independent SciPy distributions."""

import math
from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy
from numpy.polynomial.legendre import leggauss
from scipy import special

from bayes_mnar.data.columns import covariate, covariate_frame
from bayes_mnar.data.survey import SurveyDesign, read_design
from bayes_mnar.errors import DesignError, ModelError, suggest_name
from bayes_mnar.frames import as_pandas
from bayes_mnar.model.region import Region, Side
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Floats, Integers

_REACH = 6.0
_SMALLEST_ORDER = 10


class Rows:
    """Each row of `frame` is equally likely. A survey's rows come with their `design`."""

    def __init__(self, frame: pd.DataFrame, design: SurveyDesign | None = None) -> None:
        self.reference, self.survey_design = frame, design

    def locate(self, rows: pd.DataFrame) -> Integers | None:
        """The positions of `rows`, if they are all the rows in order, or some under their index."""
        own = self.reference
        options = [np.arange(len(own))] if len(rows) == len(own) else []
        if rows.index.dtype.kind in "iu":
            options.append(own.index.get_indexer(rows.index))
        for at in options:
            pairs = ((column.take(at), rows.get(name)) for name, column in own.items())
            if (at >= 0).all() and all(_alike(one, other) for one, other in pairs):
                return at
        return None

    def positions(
        self, rows: pd.DataFrame, what: str, remedy: str = "Use the same data."
    ) -> Integers:
        """`locate`, for `what` is known of these rows and of no others."""
        if (at := self.locate(rows)) is None:
            raise DesignError(
                f"{what} belong to the rows that it was made for, and these are other rows or in "
                f"another order. {remedy}"
            )
        return at

    def weights(self, rows: pd.DataFrame) -> Floats:
        """The survey weights of some of the rows, as multiples of the mean weight."""
        if self.survey_design is None or not np.ptp(self.survey_design.weights):
            return np.ones(len(rows))
        at = self.positions(rows, "The design's survey weights")
        return self.survey_design.weights[at] / self.survey_design.weights.mean()

    @cached_property
    def sd(self) -> dict[str, float]:
        """The standard deviation of each numeric covariate."""
        return self.reference.select_dtypes("number").std().fillna(0.0).to_dict()

    def subset(self, most: int) -> Integers:
        """The positions of at most `most` rows. A smaller subset is part of every larger one."""
        count = len(self.reference)
        if count <= most:
            return np.arange(count)
        return np.sort(np.random.default_rng(0).permutation(count)[:most])

    def resample(self, rng: np.random.Generator, count: int, size: int) -> Integers:
        """The rows of `count` studies, in random order. A survey keeps its own rows."""
        if self.survey_design is None:
            return rng.integers(len(self.reference), size=(count, size))
        return rng.permuted(np.tile(np.arange(size), (count, 1)), axis=1)

    def points(self, most: int) -> pd.DataFrame:
        """At most `most` equally likely points that stand for the distribution."""
        return self.reference.take(self.subset(most))

    def quadrature(self, region: Region, most: int) -> tuple[pd.DataFrame, Floats]:
        """Points in `region`, and the probability that each stands for."""
        inside = self.reference[region.contains(self.reference)]
        points = Rows(inside).points(most)
        return points, np.full(len(points), len(inside) / len(self.reference) / max(len(points), 1))

    def same_as(self, other: object) -> bool:
        """Whether both are the same distribution."""
        if not (isinstance(other, Rows) and self.reference.equals(other.reference)):
            return False
        if self.survey_design is None or other.survey_design is None:
            return self.survey_design is other.survey_design
        return self.survey_design.columns.equals(other.survey_design.columns)


def _alike(one: pd.Series, other: pd.Series | None) -> bool:
    if other is None:
        return False
    if isinstance(one.dtype, pd.CategoricalDtype) and one.dtype == other.dtype:
        return one.array.equals(other.array)
    if one.dtype.kind == other.dtype.kind == "f":
        return np.array_equal(one.to_numpy(), other.to_numpy(), equal_nan=True)
    return np.array_equal(np.asarray(one), np.asarray(other))


class Continuous:
    """A continuous SciPy distribution, integrated in its normal score."""

    def __init__(self, law: Any) -> None:
        self.law = law
        self.key: tuple[Any, ...] = (
            law.dist.name,
            law.args,
            tuple(sorted(law.kwds.items())),
            id(law.dist),
        )
        if hasattr(scipy.stats, str(law.dist.name)):
            self.key = self.key[:-1]

    def quantile(self, share: Floats) -> Floats:
        """The value below which `share` of the distribution lies."""
        return self.law.ppf(share)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        """Independent draws."""
        return self.law.rvs(size=size, random_state=rng)

    def pieces(self, side: Side | None) -> Floats:
        """The ranges of cumulative probability that `side` covers, one to a row."""
        if side is None:
            return np.array([[0.0, 1.0]])
        return np.asarray(self.law.cdf(np.array(side, dtype=float)))

    def rule(self, side: Side | None, order: int) -> tuple[Floats, Floats]:
        """Gauss-Legendre nodes on each piece, where any tail is as thin as a normal one."""
        ends = np.clip(special.ndtri(self.pieces(side)), -_REACH, _REACH)
        nodes, weights = _legendre(order)
        half = np.diff(ends) / 2
        score = (ends[:, :1] + half * (1 + nodes)).ravel()
        mass = (half * weights).ravel() * np.exp(-0.5 * score**2) / math.sqrt(2 * math.pi)
        return self.quantile(special.ndtr(score)), mass


class Discrete:
    """Finitely many values or categories, each with its probability."""

    def __init__(self, values: Any, probabilities: Floats) -> None:
        self.values, self.probabilities = values, probabilities / probabilities.sum()
        self.key = (tuple(values), tuple(probabilities))

    def quantile(self, share: Floats) -> Any:
        """The value below which `share` of the distribution lies."""
        at = np.searchsorted(np.cumsum(self.probabilities)[:-1], share, side="right")
        return self.values[at]

    def sample(self, rng: np.random.Generator, size: int) -> Any:
        """Independent draws."""
        return self.quantile(rng.random(size))

    def _inside(self, side: Side | None) -> np.ndarray:
        region = Region({} if side is None else {"value": side})
        return region.contains(pd.DataFrame({"value": self.values}))

    def pieces(self, side: Side | None) -> Floats:
        """The ranges of cumulative probability that `side` covers, one to a row."""
        upper = np.cumsum(self.probabilities)
        return np.column_stack([upper - self.probabilities, upper])[self._inside(side)]

    def rule(self, side: Side | None, order: int) -> tuple[Any, Floats]:
        """The values on `side`, which need no approximation."""
        inside = self._inside(side)
        return self.values[inside], self.probabilities[inside]


class Distributions:
    """Independent covariates, each with its own distribution."""

    survey_design = None

    def __init__(self, margins: dict[str, Continuous | Discrete]) -> None:
        self.margins = margins
        self._points: dict[int, pd.DataFrame] = {}

    @cached_property
    def reference(self) -> pd.DataFrame:
        """Rows on which knots and centres are fixed."""
        return self.points(4096)

    @cached_property
    def sd(self) -> dict[str, float]:
        """The standard deviation of each numeric covariate."""
        return Rows(self.reference).sd

    def points(self, most: int) -> pd.DataFrame:
        """At most `most` equally likely points that stand for the distribution."""
        if most not in self._points:
            self._points[most] = self._sobol_rule(Region({}), most)[0]
        return self._points[most]

    def weights(self, rows: pd.DataFrame) -> Floats:
        """Ones, since there is no survey."""
        return np.ones(len(rows))

    def sample(self, rng: np.random.Generator, size: int) -> pd.DataFrame:
        """Independent rows."""
        columns = {name: margin.sample(rng, size) for name, margin in self.margins.items()}
        return pd.DataFrame(columns, index=range(size), copy=False)

    def quadrature(self, region: Region, most: int) -> tuple[pd.DataFrame, Floats]:
        """About `most` points in `region`, and the probability that each stands for.

        The rule is a product of one rule for each covariate while that is affordable, and else
        Sobol' points. Either moves smoothly with the region's edges.
        """
        margins = self.margins.values()
        cells = math.prod(len(m.values) for m in margins if isinstance(m, Discrete))
        smooth = sum(isinstance(m, Continuous) for m in margins)
        order = min(int((most / cells) ** (1 / max(smooth, 1))), 512)
        if order < (_SMALLEST_ORDER * smooth if smooth > 3 else _SMALLEST_ORDER) and (
            smooth or cells > most
        ):
            return self._sobol_rule(region, most)
        sides = region.sides
        rules = {name: m.rule(sides.get(name), order) for name, m in self.margins.items()}
        grids = np.meshgrid(*(np.arange(len(mass)) for _, mass in rules.values()), indexing="ij")
        columns, weight = {}, np.ones(grids[0].size if grids else 1)
        for (name, (values, mass)), grid in zip(rules.items(), grids, strict=True):
            columns[name] = values[grid.ravel()]
            weight *= mass[grid.ravel()]
        frame = pd.DataFrame(columns, index=range(len(weight)), copy=False)
        return (frame, weight) if weight.all() else (frame[weight > 0], weight[weight > 0])

    def _sobol_rule(self, region: Region, most: int) -> tuple[pd.DataFrame, Floats]:
        shares = _sobol(len(self.margins), int(math.log2(most)))
        columns, probability = {}, 1.0
        for (name, margin), share in zip(self.margins.items(), shares.T, strict=False):
            pieces = margin.pieces(region.sides.get(name))
            lengths = np.diff(pieces).ravel()
            if lengths.sum() <= 0:
                return self.reference.iloc[:0], np.zeros(0)
            before = np.cumsum(lengths) - lengths
            along = share * lengths.sum()
            piece = np.searchsorted(before, along, side="right") - 1
            columns[name] = margin.quantile(pieces[piece, 0] + along - before[piece])
            probability *= lengths.sum()
        frame = pd.DataFrame(columns, index=range(len(shares)))
        return frame, np.full(len(frame), probability / len(frame))

    def same_as(self, other: object) -> bool:
        """Whether both are the same distribution."""
        return isinstance(other, Distributions) and self._keys() == other._keys()

    def _keys(self) -> dict[str, Any]:
        return {name: margin.key for name, margin in self.margins.items()}


Covariates = Rows | Distributions


def as_covariates(given: Any, model: SelectionModel) -> Covariates:
    """Read a data frame, or a dictionary of SciPy distributions and `{level: probability}`."""
    if isinstance(given, Rows | Distributions):
        return given
    if isinstance(given := as_pandas(given), pd.DataFrame):
        if given.empty and model.covariates:
            raise ModelError("The covariates' data frame has no rows.")
        return Rows(covariate_frame(given, model), read_design(model.survey, given))
    if model.survey is not None:
        raise ModelError(
            "A model with a survey needs that survey's rows as its covariates. Pass the data "
            "frame, or use model.replace(survey=None) for independent units."
        )
    if not isinstance(given, Mapping):
        raise ModelError(
            "covariates must be a data frame, or a dictionary such as {'x': stats.norm(0, 4)}."
        )
    for name in given:
        if name not in model.covariates:
            raise ModelError(
                f"{name!r} is not a covariate of the model. {suggest_name(name, model.covariates)}"
            )
    return Distributions({name: _margin(name, given.get(name), model) for name in model.covariates})


def _margin(name: str, law: Any, model: SelectionModel) -> Continuous | Discrete:
    family = getattr(law, "dist", None)
    if isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete):
        if np.ndim(law.median()) or not np.isfinite(law.median()):
            raise ModelError(f"The distribution of {name!r} has invalid parameters: {law.kwds}.")
        if isinstance(family, scipy.stats.rv_continuous) and name not in model.categorical:
            return Continuous(law)
        low, high = law.ppf([1e-10, 1 - 1e-10])
        if isinstance(family, scipy.stats.rv_discrete) and high - low < 10_000:
            support = np.arange(low, high + 1)
            law = dict(zip(support, law.pmf(support) / law.pmf(support).sum(), strict=True))
    if isinstance(law, Mapping):
        chances = np.array(list(law.values()), dtype=float)
        if not ((chances >= 0).all() and abs(chances.sum() - 1) < 1e-6):
            raise ModelError(f"The probabilities of {name!r} must be positive and add up to 1.")
        values = pd.Series(list(law), name=name)[chances > 0]
        return Discrete(
            covariate(values, categorical=name in model.categorical), chances[chances > 0]
        )
    raise ModelError(
        f"The covariate {name!r} needs a frozen univariate SciPy distribution such as "
        "stats.norm(0, 4), or for categories a dictionary {level: probability}. For correlated "
        "covariates, pass a large sample of them as a data frame."
    )


@cache
def _legendre(order: int) -> tuple[Floats, Floats]:
    """A rule on [-1, 1]: one panel up to 64 nodes, and then more panels."""
    count = math.ceil(order / 64)
    nodes, weights = leggauss(order // count)
    middles = (2 * np.arange(count) + 1) / count - 1
    return (middles[:, None] + nodes / count).ravel(), np.tile(weights / count, count)


@cache
def _sobol(dimensions: int, power: int) -> Floats:
    if dimensions <= 1:
        return (np.arange(2**power)[:, None] + 0.5) / 2**power
    points = scipy.stats.qmc.Sobol(dimensions, rng=np.random.default_rng(0)).random_base2(power)
    return (np.floor(points * 2**power) + 0.5) / 2**power
