"""A survey's design on a study's rows: reading its columns, and the variance of a total."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.files.labels import LEFT_OUT
from bayes_mnar.frames import require_columns
from bayes_mnar.model.survey import Survey
from bayes_mnar.notes import Kind, Note, Severity
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

Index = Integers | Flags | slice


class Stage(NamedTuple):
    """One stage of sampling. Its strata are the clusters of the stage before, if there is one."""

    cluster: Integers
    """Each unit's cluster, numbered through all the strata."""
    stratum: Integers
    """Each cluster's stratum."""
    fraction: Floats
    """The share of each stratum's clusters that was sampled, or 0 without a correction."""

    @property
    def sizes(self) -> Integers:
        """The number of clusters in each stratum."""
        return np.bincount(self.stratum)

    def totals(self, values: Floats, rows: Index = slice(None)) -> Floats:
        """Every cluster's total of each row of `values`, which belong to the units `rows`."""
        cluster = self.cluster[rows]
        return np.array([np.bincount(cluster, row, len(self.stratum)) for row in values])


@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """How some units were sampled. Clusters whose units were all left out still count."""

    survey: Survey
    columns: pd.DataFrame
    """The survey's columns, for every row of the user's data."""
    weights: Floats
    stages: tuple[Stage, ...]
    notes: tuple[str, ...]

    @property
    def is_clustered(self) -> bool:
        """Whether any cluster holds more than one unit."""
        return bool(np.bincount(self.stages[0].cluster).max() > 1)

    def degrees_of_freedom(self, rows: Index = slice(None)) -> int:
        """The clusters that hold any of these units, less their strata."""
        first = self.stages[0]
        present = np.bincount(first.cluster[rows], minlength=len(first.stratum)) > 0
        return max(int(present.sum() - np.count_nonzero(np.bincount(first.stratum[present]))), 1)

    @cached_property
    def sampled_share(self) -> Floats:
        """The part of a unit's own variance that the finite population corrections take away."""
        return np.prod([s.fraction[s.stratum[s.cluster]] for s in self.stages], axis=0)

    def deviations(
        self,
        values: Floats,
        rows: Index = slice(None),
        finite: bool = True,
        domain: Index = slice(None),
    ) -> Floats:
        """Numbers whose cross-products are the covariance of the totals of the rows of `values`.

        They are the clusters' totals, centred within strata. Later stages add theirs only where a
        correction has made the first stage's too small. A test is about the mechanism and not the
        `finite` population, so there no correction applies, and every cluster counts. A lonely
        stratum borrows the average variance of the other strata that hold units of the `domain`.
        """
        parts: list[Floats] = []
        for stage, scale in zip(
            self.stages, self.scales(finite=finite, domain=domain), strict=False
        ):
            count, totals = stage.sizes, stage.totals(values, rows)
            means = np.array([np.bincount(stage.stratum, row) for row in totals]) / count
            lonely = (count == 1) & (stage.fraction * finite < 1)
            if not finite:
                means[:, lonely] = 0.0
            elif not parts and self.survey.lonely == "adjust":
                means[:, lonely] = totals.mean(axis=1, keepdims=True)
            parts.append((totals - means[:, stage.stratum]) * np.sqrt(scale)[stage.stratum])
        return np.hstack(parts)

    def scales(self, finite: bool = True, domain: Index = slice(None)) -> list[Floats]:
        """For each stage that counts, what multiplies each stratum's sum of squares."""
        scales: list[Floats] = []
        carried = np.ones(len(self.stages[0].fraction))
        for stage in self.stages if finite else self.stages[:1]:
            count, fraction = stage.sizes, stage.fraction * finite
            scale = carried * (1 - fraction) * count / np.maximum(count - 1, 1)
            if finite and not scales and self.survey.lonely == "average":
                held = np.unique(stage.stratum[stage.cluster[domain]])
                scale *= len(held) / (np.sum((count[held] > 1) | (fraction[held] >= 1)) or np.nan)
            scales.append(scale)
            carried = (carried * fraction)[stage.stratum]
        return scales


_FEWEST, _FEW = 4, 20
"""Degrees of freedom below which a design is refused, and below which it gets a warning."""


def read_design(
    survey: Survey | None, data: pd.DataFrame, kept: Integers | None = None
) -> SurveyDesign | None:
    """The design of the rows `kept`, checked on all of `data`, with any warnings."""
    if survey is None:
        return None
    require_columns(data, survey.columns)
    if survey.corrections and survey.weights is None and data.attrs.get(LEFT_OUT):
        raise DataError(
            "Rows were left out as not applicable, so the weights cannot be worked out from the "
            "finite population correction. Give the design weights too (weights=, --weights)."
        )
    read = {name: _labels(data[name]) for name in survey.labels}
    read |= {
        name: _positive(data[name], is_weight=name == survey.weights) for name in survey.numbers
    }
    design = design_of(survey, pd.DataFrame(read), kept)
    for note in design.notes:
        warn(note, kind=Kind.SURVEY)
    return design


def design_of(survey: Survey, table: pd.DataFrame, kept: Integers | None) -> SurveyDesign:
    """`read_design` for columns that have been checked."""
    size, stages = len(table), []
    parent = np.zeros(size, np.int64) if survey.strata is None else _codes(table[survey.strata])
    for depth in range(max(len(survey.stages), 1)):
        own = _codes(table[survey.stages[depth]]) if survey.stages else np.arange(size)
        cluster = _codes(parent * size + own)
        stratum = np.empty(cluster.max() + 1, np.int64)
        stratum[cluster] = parent
        fraction = np.zeros(parent.max() + 1)
        if depth < len(survey.corrections):
            fraction = _fractions(table[survey.corrections[depth]], parent, np.bincount(stratum))
        stages.append(Stage(cluster, stratum, fraction))
        parent = cluster
    weights = np.ones(size)
    for stage in stages[: len(survey.corrections)]:
        weights /= stage.fraction[stage.stratum[stage.cluster]]
    if survey.weights is not None:
        weights = table[survey.weights].to_numpy()
    notes = [*_lone_later_clusters(survey, stages), *_faults(survey, table, stages[0])]
    at = slice(None) if kept is None else kept
    return SurveyDesign(
        survey,
        table,
        weights[at],
        tuple(stage._replace(cluster=stage.cluster[at]) for stage in stages),
        tuple(Note(note, Kind.SURVEY, Severity.WARNING) for note in notes),
    )


def _lone_later_clusters(survey: Survey, stages: list[Stage]) -> list[str]:
    """Take away a stage's correction where the next stage has one cluster, and so no variance."""
    notes = []
    for depth in range(len(stages) - 1, 0, -1):
        outer, inner = stages[depth - 1], stages[depth]
        lonely = (inner.sizes == 1) & (inner.fraction < 1) & (outer.fraction[outer.stratum] > 0)
        if lonely.any() and survey.lonely != "certainty":
            outer.fraction[outer.stratum[lonely]] = 0.0
            notes.append(
                f"{lonely.sum():,} clusters of {survey.stages[depth - 1]!r} hold one of "
                f"{survey.stages[depth]!r}, which shows no variance within them. So their strata "
                "get no finite population correction at that stage, which errs on the safe side."
            )
    return notes


def _codes(values: pd.Series | Integers) -> Integers:
    return pd.factorize(values)[0].astype(np.int64)


def _labels(column: pd.Series) -> pd.Categorical:
    if (blank := columns.blanks(columns.unmarked(column))).any():
        raise DataError(
            f"The survey's column {column.name!r} is empty in {blank.sum():,} rows: "
            f"{format_list(column.index[blank])}. Every unit needs its stratum and its cluster. Fill "
            "them in, or take out rows that are not part of the sample."
        )
    return columns.covariate(column, categorical=True)


def _positive(column: pd.Series, is_weight: bool) -> Floats:
    values = columns.numbers(column)
    what = "weight" if is_weight else "finite population correction"
    for bad, fault, remedy in (
        (~np.isfinite(values), "missing", "Fill it in. Those without an outcome need one too."),
        (values < 0, "negative", "Use the design weights, from before any calibration."),
        (
            values == 0,
            "zero",
            "Take out rows that are not part of the sample. If the weights were adjusted for "
            "nonresponse, use the design weights from before that step.",
        ),
    ):
        if bad.any():
            raise DataError(
                f"The {what} {column.name!r} is {fault} in {bad.sum():,} rows: "
                f"{format_list(column.index[bad])}. "
                f"{remedy if is_weight else 'Give the size of the population, or leave fpc out.'}"
            )
    return values


def _fractions(column: pd.Series, stratum: Integers, count: Integers) -> Floats:
    """The sampling fraction of each stratum, from its population's size or the fraction itself."""
    values, stated = column.to_numpy(), np.empty(len(count))
    stated[stratum] = values
    if not np.allclose(stated[stratum], values, rtol=1e-6):
        raise DataError(
            f"The finite population correction {column.name!r} varies within a stratum. It is the "
            "number of clusters, or of units, in the stratum's population. Check strata=."
        )
    if stated.max() <= 1:
        return stated
    if (stated < count).any():
        raise DataError(
            f"The finite population correction {column.name!r} is below the number sampled in "
            f"{np.sum(stated < count):,} strata. Give every stratum's population size, or every "
            "stratum's sampling fraction."
        )
    return count / stated


def _faults(survey: Survey, table: pd.DataFrame, first: Stage) -> list[str]:
    """Refuse a design without a variance, and return the warnings about any other."""
    notes, unit = [], "cluster" if survey.stages else "unit"
    lonely = (first.sizes == 1) & (first.fraction < 1)
    if survey.strata is not None and lonely.any() and survey.lonely == "error":
        named = table[survey.strata][lonely[first.stratum[first.cluster]]].unique()
        raise DataError(
            f"These strata of {survey.strata!r} have one {unit}, which gives no variance: "
            f"{format_list(named)}. Merge each with a like stratum, or choose Survey(lonely=...) "
            "(--lonely): 'adjust' errs on the safe side, 'average' borrows from the other strata, "
            f"and 'certainty' is for a {unit} that was sure to be sampled."
        )
    clusters, freedom = len(first.stratum), len(first.stratum) - len(first.sizes)
    counted = (
        f"{clusters:,} {unit}s in {len(first.sizes):,} strata leave {freedom} degrees of freedom"
    )
    if len(first.sizes) == 1:
        counted = f"{clusters:,} {unit}s leave {freedom} degrees of freedom"
    if freedom < _FEWEST:
        raise DataError(
            f"Too few {unit}s: {counted}, and a variance needs at least {_FEWEST}. If the study "
            "speaks of these groups alone, use them as strata or as a covariate, not as clusters."
        )
    if freedom < _FEW:
        notes.append(
            f"Few {unit}s: {counted}. Tests have little power, and intervals may cover less often "
            "than stated. Where the design allows it, merge strata or use smaller clusters."
        )
    if survey.strata is not None and survey.stages and not survey.nested:
        labels = table[survey.stages[0]]
        if labels.nunique() < clusters:
            notes.append(
                f"Labels of {labels.name!r} repeat across the strata of {survey.strata!r}. They "
                f"were taken as numbered within each stratum, which gives {clusters:,} clusters. "
                "Confirm that with Survey(nested=True) (--nested). If a cluster really spans "
                "strata, leave the strata out."
            )
    return notes
