"""A survey's design on a study's rows: reading its columns, and the variance of a total.

The variance is the usual one for stratified multistage sampling. In a stratum with n clusters and
the sampling fraction f, it is ``(1 - f) n / (n - 1)`` times the sum of squares of the clusters'
totals about their mean. A stratum with a single cluster is called lonely, as in `Survey`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.files.labels import NOT_APPLICABLE_COUNT_KEY
from bayes_mnar.frames import require_columns
from bayes_mnar.model.survey import Survey
from bayes_mnar.notes import Kind, Note, Severity
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

Index = Integers | Flags | slice
"""A selection of units: their positions, a boolean mask, or a slice."""

_MIN_DEGREES_OF_FREEDOM = 4
"""A design with fewer is refused."""
_FEW_DEGREES_OF_FREEDOM = 20
"""A design with fewer gets a warning."""


class Stage(NamedTuple):
    """One stage of sampling. Its strata are the clusters of the stage before, if there is one."""

    cluster: Integers
    """Each unit's cluster, numbered through all the strata."""
    stratum: Integers
    """Each cluster's stratum."""
    fraction: Floats
    """Each stratum's sampling fraction, or 0 without a finite population correction."""

    @property
    def n_clusters(self) -> Integers:
        """The number of clusters in each stratum."""
        return np.bincount(self.stratum)

    @property
    def unit_fraction(self) -> Floats:
        """The sampling fraction of each unit's stratum."""
        return self.fraction[self.stratum[self.cluster]]

    @property
    def is_lonely(self) -> Flags:
        """Whether each stratum has one cluster, which is not its whole population."""
        return (self.n_clusters == 1) & (self.fraction < 1)

    def sum_by_cluster(self, values: Floats, rows: Index = slice(None)) -> Floats:
        """Sum `values` of shape (variables, the units `rows`) to (variables, all clusters)."""
        cluster = self.cluster[rows]
        n_clusters = len(self.stratum)
        return np.array([np.bincount(cluster, variable, n_clusters) for variable in values])


@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """How a study's units were sampled. Clusters whose units were all left out still count."""

    survey: Survey
    columns: pd.DataFrame
    """The survey's columns, for every row of the user's data."""
    weights: Floats
    """The design weight of each unit of the study."""
    stages: tuple[Stage, ...]
    """From the first stage on. Without clusters there is one, in which each unit is a cluster."""
    notes: tuple[str, ...]
    """Warnings about the design."""

    @property
    def is_clustered(self) -> bool:
        """Whether any cluster holds more than one unit."""
        return bool(np.bincount(self.stages[0].cluster).max() > 1)

    @cached_property
    def sampling_fraction(self) -> Floats:
        """Each unit's sampling fraction over all stages, or 0 if a stage has no correction.

        It is the part of the unit's own variance that the finite population corrections remove.
        """
        return np.prod([stage.unit_fraction for stage in self.stages], axis=0)

    def count_degrees_of_freedom(self, rows: Index = slice(None)) -> int:
        """Count the first-stage clusters that hold any of these units, less their strata."""
        first = self.stages[0]
        is_occupied = np.bincount(first.cluster[rows], minlength=len(first.stratum)) > 0
        n_strata = np.count_nonzero(np.bincount(first.stratum[is_occupied]))
        return max(int(is_occupied.sum() - n_strata), 1)

    def compute_deviations(
        self,
        values: Floats,
        rows: Index = slice(None),
        *,
        finite: bool = True,
        domain: Index = slice(None),
    ) -> Floats:
        """Return a matrix D such that ``D @ D.T`` is the covariance of the totals of `values`.

        D holds the clusters' totals, centred within strata and scaled. Later stages add theirs
        only where a finite population correction has made the first stage's variance too small.

        Parameters
        ----------
        values : ndarray of shape (variables, units)
            Each unit's weighted contribution to each total.
        rows : index, optional
            The units to which `values` belong. The others contribute 0.
        finite : bool, default True
            Whether the target is the finite population. A test is about the mechanism instead, so
            there no correction applies, and every cluster counts, even a lonely one.
        domain : index, optional
            Under ``lonely="average"``, a lonely stratum borrows the average variance of the other
            strata that hold any of these units.

        Returns
        -------
        ndarray of shape (variables, clusters of all the stages that count)
        """
        multipliers = self.compute_variance_multipliers(finite=finite, domain=domain)
        blocks = []
        for depth, multiplier in enumerate(multipliers):
            stage = self.stages[depth]
            totals = stage.sum_by_cluster(values, rows)
            stratum_totals = np.array([np.bincount(stage.stratum, variable) for variable in totals])
            centres = stratum_totals / stage.n_clusters
            if not finite:
                centres[:, stage.n_clusters == 1] = 0.0
            elif depth == 0 and self.survey.lonely == "adjust":
                centres[:, stage.is_lonely] = totals.mean(axis=1, keepdims=True)
            centred_totals = totals - centres[:, stage.stratum]
            blocks.append(centred_totals * np.sqrt(multiplier)[stage.stratum])
        return np.hstack(blocks)

    def compute_variance_multipliers(
        self, *, finite: bool = True, domain: Index = slice(None)
    ) -> list[Floats]:
        """Return, for each stage that counts, the multiplier of each stratum's sum of squares.

        It is ``(1 - f) n / (n - 1)``, times the sampling fractions of the earlier stages. `finite`
        and `domain` are as in `compute_deviations`. Under ``lonely="average"`` the multipliers are
        scaled up, so that a stratum with one cluster gets the mean variance of the others.
        """
        if not finite:
            n_clusters = self.stages[0].n_clusters
            return [n_clusters / np.maximum(n_clusters - 1, 1)]

        multipliers = []
        earlier_fractions = np.ones(len(self.stages[0].fraction))
        for depth, stage in enumerate(self.stages):
            n_clusters = stage.n_clusters
            correction = earlier_fractions * (1 - stage.fraction)
            multiplier = correction * n_clusters / np.maximum(n_clusters - 1, 1)
            if depth == 0 and self.survey.lonely == "average":
                strata = np.unique(stage.stratum[stage.cluster[domain]])
                n_with_variance = np.sum(~stage.is_lonely[strata])
                multiplier *= len(strata) / (n_with_variance or np.nan)
            multipliers.append(multiplier)
            earlier_fractions = (earlier_fractions * stage.fraction)[stage.stratum]
        return multipliers


def read_survey_design(
    survey: Survey | None, data: pd.DataFrame, kept: Integers | None = None
) -> SurveyDesign | None:
    """Check the survey's columns in all of `data`, and return the design of the rows `kept`.

    The design's notes are given as warnings. Without a survey the result is None.
    """
    if survey is None:
        return None
    require_columns(data, survey.columns)
    if survey.corrections and survey.weights is None and data.attrs.get(NOT_APPLICABLE_COUNT_KEY):
        raise DataError(
            "Rows were left out as not applicable, so the weights cannot be derived from the "
            "finite population correction. Give the design weights too, with weights=."
        )
    table = {name: _read_group_labels(data[name]) for name in survey.labels}
    for name in survey.numbers:
        table[name] = _read_positive_numbers(data[name], is_weight=name == survey.weights)
    design = build_survey_design(survey, pd.DataFrame(table), kept)
    for note in design.notes:
        warn(note, kind=Kind.SURVEY)
    return design


def build_survey_design(survey: Survey, table: pd.DataFrame, kept: Integers | None) -> SurveyDesign:
    """Return the design of the rows `kept`, or of all, from survey columns that were checked.

    Without a column of weights, a unit's weight is the inverse of its sampling fractions.
    """
    stages = _build_stages(survey, table)
    if survey.weights is not None:
        weights = table[survey.weights].to_numpy()
    else:
        weights = np.ones(len(table))
        for stage in stages[: len(survey.corrections)]:
            weights /= stage.unit_fraction

    # This changes sampling fractions, so the weights had to come first.
    notes = _drop_corrections_above_lonely_strata(survey, stages)
    _refuse_lonely_strata(survey, table, stages[0])
    notes += _check_degrees_of_freedom(survey, stages[0])
    notes += _check_nesting(survey, table, stages[0])

    rows = slice(None) if kept is None else kept
    return SurveyDesign(
        survey,
        table,
        weights[rows],
        tuple(stage._replace(cluster=stage.cluster[rows]) for stage in stages),
        tuple(Note(note, Kind.SURVEY, Severity.WARNING) for note in notes),
    )


def _build_stages(survey: Survey, table: pd.DataFrame) -> list[Stage]:
    """Return each stage's numbered strata and clusters, with their sampling fractions."""
    n_units = len(table)
    if survey.strata is None:
        unit_stratum = np.zeros(n_units, np.int64)
    else:
        unit_stratum = _number_groups(table[survey.strata])
    cluster_labels = [_number_groups(table[name]) for name in survey.stages]

    stages = []
    for depth, labels in enumerate(cluster_labels or [np.arange(n_units)]):
        # The same label in two strata names two clusters.
        unit_cluster = _number_groups(unit_stratum * n_units + labels)
        cluster_stratum = np.empty(unit_cluster.max() + 1, np.int64)
        cluster_stratum[unit_cluster] = unit_stratum
        if depth < len(survey.corrections):
            correction = table[survey.corrections[depth]]
            fraction = _compute_fractions(correction, unit_stratum, np.bincount(cluster_stratum))
        else:
            fraction = np.zeros(unit_stratum.max() + 1)
        stages.append(Stage(unit_cluster, cluster_stratum, fraction))
        unit_stratum = unit_cluster
    return stages


def _number_groups(labels: pd.Series | Integers) -> Integers:
    """Return each unit's group as a number from 0, in the order of first appearance."""
    numbers, _ = pd.factorize(labels)
    return numbers.astype(np.int64)


def _compute_fractions(
    correction: pd.Series, unit_stratum: Integers, n_sampled: Integers
) -> Floats:
    """Return each stratum's sampling fraction, from a column of fractions or of population sizes.

    The column holds fractions if no value exceeds 1. `n_sampled` counts each stratum's clusters.
    """
    unit_values = correction.to_numpy()
    stratum_values = np.empty(len(n_sampled))
    stratum_values[unit_stratum] = unit_values
    if not np.allclose(stratum_values[unit_stratum], unit_values, rtol=1e-6):
        raise DataError(
            f"The finite population correction {correction.name!r} varies within a stratum. It is "
            "the number of clusters, or of units, in the stratum's population. Check strata=."
        )
    if stratum_values.max() <= 1:
        return stratum_values
    is_too_small = stratum_values < n_sampled
    if is_too_small.any():
        raise DataError(
            f"The finite population correction {correction.name!r} is below the number sampled in "
            f"{is_too_small.sum():,} strata. Give every stratum's population size, or every "
            "stratum's sampling fraction."
        )
    return n_sampled / stratum_values


def _drop_corrections_above_lonely_strata(survey: Survey, stages: list[Stage]) -> list[str]:
    """Set a stratum's fraction to 0, in place, if one of its clusters is lonely at the next stage.

    Such a cluster shows no variance within it, which the correction would leave out. The result is
    a warning for each stage at which this was done.
    """
    notes = []
    for depth in range(len(stages) - 1, 0, -1):
        outer = stages[depth - 1]
        # A value for each cluster of the outer stage, which is a stratum of the inner one.
        is_affected = stages[depth].is_lonely & (outer.fraction[outer.stratum] > 0)
        if is_affected.any() and survey.lonely != "certainty":
            outer.fraction[outer.stratum[is_affected]] = 0.0
            notes.append(
                f"{is_affected.sum():,} clusters of {survey.stages[depth - 1]!r} contain only one "
                f"{survey.stages[depth]!r}, so the variance within them cannot be estimated. Their "
                "strata get no finite population correction at that stage, which is conservative."
            )
    return notes


def _name_sampling_unit(survey: Survey) -> str:
    return "cluster" if survey.stages else "unit"


def _refuse_lonely_strata(survey: Survey, table: pd.DataFrame, first: Stage) -> None:
    """Refuse first-stage strata with one cluster, unless the survey says how to treat them."""
    if survey.strata is None or survey.lonely != "error" or not first.is_lonely.any():
        return
    unit = _name_sampling_unit(survey)
    is_in_lonely_stratum = first.is_lonely[first.stratum[first.cluster]]
    lonely_strata = table[survey.strata][is_in_lonely_stratum].unique()
    raise DataError(
        f"These strata of {survey.strata!r} have one {unit}, so their variance cannot be "
        f"estimated: {format_list(lonely_strata)}. Merge each with a similar stratum, or set "
        "lonely= in the survey design: 'adjust' is conservative, 'average' uses the mean variance "
        f"of the other strata, and 'certainty' is for a {unit} that was sampled with certainty."
    )


def _check_degrees_of_freedom(survey: Survey, first: Stage) -> list[str]:
    """Refuse a first stage with too few clusters for a variance, and return a warning for few."""
    unit = _name_sampling_unit(survey)
    n_clusters = len(first.stratum)
    n_strata = len(first.n_clusters)
    df = n_clusters - n_strata
    clusters = f"{n_clusters:,} {unit}s"
    if n_strata > 1:
        clusters += f" in {n_strata:,} strata"

    if df < _MIN_DEGREES_OF_FREEDOM:
        raise DataError(
            f"Too few {unit}s: {clusters} leave {df} degrees of freedom, and a variance needs at "
            f"least {_MIN_DEGREES_OF_FREEDOM}. If the results are to apply to these groups only, "
            "use them as strata or as a covariate, not as clusters."
        )
    if df < _FEW_DEGREES_OF_FREEDOM:
        return [
            f"Few {unit}s: {clusters} leave {df} degrees of freedom. Tests have little power, and "
            "intervals may cover less often than stated. Where the design allows it, merge strata "
            "or use smaller clusters."
        ]
    return []


def _check_nesting(survey: Survey, table: pd.DataFrame, first: Stage) -> list[str]:
    """Return a warning if cluster labels repeat across strata, and are not declared as nested."""
    if survey.strata is None or not survey.stages or survey.nested:
        return []
    labels = table[survey.stages[0]]
    n_clusters = len(first.stratum)
    if labels.nunique() >= n_clusters:
        return []
    return [
        f"Labels of {labels.name!r} repeat across the strata of {survey.strata!r}. They were "
        f"treated as nested within strata, which gives {n_clusters:,} clusters. Confirm this with "
        "nested=True in the survey design. If a cluster really spans strata, omit the strata."
    ]


def _read_group_labels(column: pd.Series) -> pd.Categorical:
    """Return a column of strata or clusters as categories, and refuse empty cells."""
    is_blank = columns.mark_blanks(columns.blank_missing_markers(column))
    if is_blank.any():
        raise DataError(
            f"The survey's column {column.name!r} is empty in {is_blank.sum():,} rows: "
            f"{format_list(column.index[is_blank])}. Every unit needs its stratum and its cluster. "
            "Fill them in, or take out rows that are not part of the sample."
        )
    return columns.read_covariate(column, categorical=True)


def _read_positive_numbers(column: pd.Series, *, is_weight: bool) -> Floats:
    """Return a column of weights or of finite population corrections, which must be positive."""
    values = columns.read_numbers(column)
    faults = (
        (~np.isfinite(values), "missing", "Fill it in. Nonrespondents need a weight too."),
        (values < 0, "negative", "Use the design weights, from before any calibration."),
        (
            values == 0,
            "zero",
            "Take out rows that are not part of the sample. If the weights were adjusted for "
            "nonresponse, use the design weights from before that step.",
        ),
    )
    role = "weight" if is_weight else "finite population correction"
    fpc_remedy = "Give the size of the population, or omit fpc=."
    for is_faulty, fault, weight_remedy in faults:
        if is_faulty.any():
            remedy = weight_remedy if is_weight else fpc_remedy
            raise DataError(
                f"The {role} {column.name!r} is {fault} in {is_faulty.sum():,} rows: "
                f"{format_list(column.index[is_faulty])}. {remedy}"
            )
    return values
