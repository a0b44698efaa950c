"""`weights` and its result: the table, its file, and the lines that declare it to R and Stata.

`factors.py` computes the weights, `replicate_weights.py` their replicates, and `weight_checks.py`
the notes.
"""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.aliases import FilePath
from bayes_mnar.analysis.caveats import (
    describe_unknown_eligibility,
    warn_of_incomplete_coverage,
    warn_of_unreachable_units,
)
from bayes_mnar.analysis.each_outcome import (
    OutcomeResults,
    Outcomes,
    analyse_each_outcome,
    mark_if_provisional,
    select_outcomes,
)
from bayes_mnar.analysis.estimates.risk_rows import GroupRisks, TracedCohort
from bayes_mnar.analysis.phases import Phases, resolve_follow_up
from bayes_mnar.analysis.totals import (
    PopulationTotals,
    build_raking_margins,
    collect_value_labels,
    describe_raking,
)
from bayes_mnar.analysis.weights.factors import Weighting
from bayes_mnar.analysis.weights.replicate_weights import Replicates, build_replicates
from bayes_mnar.analysis.weights.weight_checks import (
    ENOUGH_REPLICATES,
    describe_limits_of_intervals,
    describe_units_without_rows,
    warn_of_disagreement,
    warn_of_short_intervals,
)
from bayes_mnar.data import columns
from bayes_mnar.data.study import collect_codebook
from bayes_mnar.data.timing import EVENT
from bayes_mnar.display import Result, Text, format_interval, format_number
from bayes_mnar.errors import MnarError, format_list, require_choice, warn
from bayes_mnar.estimators.intervals import Linearised
from bayes_mnar.estimators.population_estimates import Regression
from bayes_mnar.estimators.raking import Margin
from bayes_mnar.estimators.risk_curve import RiskCurve
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.fieldwork.recovered_outcome import restore_labels
from bayes_mnar.files import atomic
from bayes_mnar.files.codebook import Codebook
from bayes_mnar.files.conversion import is_identifier
from bayes_mnar.files.writing import refuse_answers, write_table
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng, one_blas_thread, resolve_seed

_MAX_REPLICATES = 2000
_MAX_WEIGHTS = 250_000_000
"""The limit on the number of rows times the number of replicates."""
_WEIGHT_COLUMN = re.compile(
    r"weight(_\d+)?|base_weight|contact_chance|(answer|calibration|trim)_factor"
)
"""The names of the columns that the weights add to the study's."""
_R_READERS = {
    ".csv": "read.csv({})",
    # haven's labelled columns break svyquantile, so the lines keep the codes alone.
    ".dta": "as.data.frame(haven::zap_labels(haven::read_dta({})))",
    ".sav": "as.data.frame(haven::zap_labels(haven::read_sav({})))",
    ".parquet": "as.data.frame(arrow::read_parquet({}))",
}
_STATA_READERS = {".dta": 'use "{}", clear', ".sav": 'import spss using "{}", clear'}
_SPECIAL_IN_STATA = set('$`"\\')
_WHERE_TO_FIND_COMMANDS = "For the R and Stata commands that use these weights, use declaration()."


def weights(
    plan: Plan | FollowUp,
    recovered: pd.DataFrame | pd.Series | None = None,
    *,
    replicates: int = 200,
    totals: PopulationTotals = None,
    trim: float | None = None,
    outcomes: Outcomes = None,
    data: pd.DataFrame | None = None,
    seed: int | None = None,
) -> "Weights":
    """Weight the respondents and the recovered units, with replicates for standard errors.

    One weight serves all the outcomes. Their weighted means are compared with those of `estimate`,
    and a warning names any that differ.

    Parameters
    ----------
    plan : Plan or FollowUp
        A plan, or a follow-up from `Plan.record` or `external_follow_up`.
    recovered : pandas.DataFrame, optional
        For a plan, the id and outcome columns.
    replicates : int, default 200
        The number of replicate weights, up to 2,000, or 0 for none. They allow for both phases, for
        strata and clusters, and for the fitted adjustments. Rows times replicates may be up to 250
        million.
    totals : dict or pandas.DataFrame, optional
        The population's totals to rake to, such as ``{"sex": {"F": 5200, "M": 4800}}``, or a table
        with the columns `variable`, `category` and `total`. See the notes.
    trim : float, optional
        The largest weight, as a multiple of the mean weight. The sum of the weights and any totals
        are kept. The recovered units usually have the largest weights, so trimming undoes part of
        the correction, and no standard error reflects that bias.
    outcomes : str or list of str, optional
        The outcomes that the weights are for, as in `estimate`. The default is all those planned.
        Name one outcome to get weights that suit its own pattern of missing values.
    data : pandas.DataFrame, optional
        The study's table, whose other columns then go into the saved file and can have totals.
    seed : int, optional
        Fixes the replicates. The default is the plan's.

    Returns
    -------
    Weights
        With `to_frame`, `scale`, `design_effect`, `effective_size`, and `save` and `declaration`
        for other programs.

    Notes
    -----
    Every weight is positive. These units have no row:

    - Nonrespondents who were not recovered, including those who are pending or who answered without
      being drawn. The recovered units represent them.
    - Ineligible units. The weights add up to the estimated number of eligible units.
    - Units outside the region that was followed up, even respondents. A warning says so.
    - Units that gave some outcomes, could be drawn for the others, and were not recovered. The
      recovered units are calibrated to the answers that they gave.
    - With one outcome, respondents who skipped it. With several they keep their row.

    For `totals`:

    - Cut a numeric column into bands first. For the joint totals of two columns, cross them into
      one column. There may be up to 2,000 categories.
    - Name a category by its code or its label. Missing values are the category ``not recorded``,
      which needs a total too.
    - The totals are taken as exact. With ineligible contacts, they must be those of the eligible
      population.
    - It is an error if the columns' sums differ, if no positive weights meet all the totals, or if
      a category lacks units or a total.
    - If raking to small categories hides over 5% of the variance, a jackknife correction restores
      it and lowers the degrees of freedom. If the variance lies in units or clusters that are
      nearly their whole category, an error names the categories to merge. If that affects only a
      group or a coefficient, `estimate` gives it no interval, and a warning names the categories.

    The replicates follow Fay's method, and each repeats the model of answering, the calibration and
    the raking. The shrinkage and the trimming factors stay fixed. Fay's coefficient is 0.5, or
    higher for small categories and where a weight could otherwise reach 0. With 200 replicates, a
    standard error other than that of an outcome's mean has a simulation error of about 5%.

    Other programs compute a symmetric interval. That of `estimate` also allows for a few dominant
    clusters, for rare values that the follow-up missed, and for interim analyses. A warning says
    when the first two matter, and a note gives the confidence level to use for the third.

    References
    ----------
    Deville and Sarndal (1992), "Calibration estimators in survey sampling", JASA 87.

    Judkins (1990), "Fay's method for variance estimation", Journal of Official Statistics 6.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> plan = bm.draw_plan(bm.Region({}), data, model=truth.model, c1=0.4, id="id", seed=1)
    >>> follow_up = plan.record(complete.loc[plan.contacts.index, ["id", "y"]])
    >>> table = bm.weights(follow_up, replicates=200, seed=1).to_frame()
    >>> list(table.columns[:4]), round(float(table["weight"].sum()))
    (['id', 'weight', 'weight_1', 'weight_2'], 1000)
    """
    n_replicates = _read_replicate_count(replicates)
    _require_valid_trim(trim)
    follow_up = select_outcomes(resolve_follow_up(plan, recovered, data), outcomes)
    phases = Phases.from_follow_up(follow_up)
    phases = replace(phases, margins=build_raking_margins(phases, totals))
    seed = resolve_seed(follow_up.seed if seed is None else seed)

    with one_blas_thread:
        weighting = Weighting(phases, follow_up, trim)
        n_weights = len(weighting.final_weights) * n_replicates
        limits.require_within(n_weights, _MAX_WEIGHTS, "weights", "Ask for fewer replicates.")
        if n_replicates and weighting.leverage is not None:
            weighting.leverage.require_variance()
        results = _estimate_means(follow_up, phases)
        means = results.successes
        if n_replicates:
            rng = make_rng(seed, "replicates")
            replication = build_replicates(weighting, list(means.values()), n_replicates, rng)
        else:
            replication = Replicates(np.zeros((len(weighting.rows), 0)), damping=1.0)
        comparison = _compare_with_estimates(weighting, replication, means)

    notes = [
        *phases.notes,
        *warn_of_incomplete_coverage(phases),
        *warn_of_unreachable_units(phases),
        *results.notes,
        *describe_raking(phases),
        *describe_units_without_rows(weighting),
        *describe_limits_of_intervals(weighting, n_replicates),
        *describe_unknown_eligibility(phases),
        *warn_of_disagreement(weighting, comparison),
    ]
    df = _count_degrees_of_freedom(weighting, means, n_replicates)
    if n_replicates >= ENOUGH_REPLICATES and trim is None:
        notes += warn_of_short_intervals(comparison, means, df)
    return Weights(
        weighting, replication.weights, replication.damping, df, comparison, seed, tuple(notes)
    )


@dataclass(frozen=True, eq=False, repr=False)
class Weights(Result):
    """A weight for each respondent and recovered unit, with its factors and its replicates."""

    weighting: Weighting
    replicates: Floats
    """A row for each unit of `to_frame`, and a column for each replicate."""
    damping: float
    """The replicates' spread as a share of the sampling error: one less Fay's coefficient."""
    degrees_of_freedom: int
    """The degrees of freedom for a Student's t interval from the replicates."""
    means: pd.DataFrame
    """Each outcome's `weighted_mean` and `replicate_se`, beside the `estimate` and `se` of the
    function `estimate`. A difference of over a quarter of a standard error gets a warning."""
    seed: int
    """The seed of the replicates."""
    notes: tuple[str, ...] = ()
    file: Path | None = None
    """The file that the commands of `declaration` read, if it does not have the default name."""

    @property
    def _n_replicates(self) -> int:
        return self.replicates.shape[1]

    @property
    def scale(self) -> float:
        """The factor from the replicates' sum of squared deviations to an estimate's variance.

        The deviations are from the estimate under `weight`.
        """
        self._require_replicates()
        return 1 / (self._n_replicates * self.damping**2)

    @property
    def effective_size(self) -> float:
        """Kish's effective sample size: how many equally weighted units would be as precise."""
        final_weights = self.weighting.final_weights
        return float(final_weights.sum() ** 2 / np.sum(final_weights**2))

    @property
    def design_effect(self) -> float:
        """Kish's design effect of the unequal weights. It leaves out strata and clusters."""
        return len(self.weighting.rows) / self.effective_size

    def _require_replicates(self) -> None:
        if not self._n_replicates:
            raise MnarError("These weights have no replicates. Make them with replicates=200.")

    def to_frame(self) -> pd.DataFrame:
        """Return the id, `weight`, the replicates `weight_1` and so on, and the weight's factors.

        Returns
        -------
        pandas.DataFrame
            The weight is ``base_weight / contact_chance * answer_factor * calibration_factor``,
            times any `trim_factor`.

            - `base_weight`: the survey's design weight, or 1.
            - `contact_chance`: a recovered unit's selection probability over all the waves so far,
              and 1 for a respondent.
            - `answer_factor`: one over the fitted probability that a contact answers.
            - `calibration_factor`: it makes the recovered units match all the nonrespondents on the
              models' terms, and then rakes to any totals. With few recovered units the terms are
              shrunk, and so are matched only in part.
            - `trim_factor`: only with `trim`.
        """
        ids = self.weighting.follow_up.ids
        return self._build_table({ids.name: ids.values})

    def _build_table(self, study_columns: dict[str, pd.Series]) -> pd.DataFrame:
        """Return these columns of the study and then the weights, for the units that have one."""
        new_names = _rename_clashing_columns(list(study_columns))
        leading_columns = {
            new_names.get(name, name): column.take(self.weighting.rows).reset_index(drop=True)
            for name, column in study_columns.items()
        }
        leading_columns["weight"] = self.weighting.final_weights
        replicate_names = [f"weight_{k + 1}" for k in range(self._n_replicates)]
        blocks = [
            pd.DataFrame(leading_columns),
            pd.DataFrame(self.replicates, columns=replicate_names, copy=True),
            pd.DataFrame(self.weighting.split_into_factors()),
        ]
        return pd.concat(blocks, axis=1)

    def save(self, path: FilePath, *, overwrite: bool = False) -> Path:
        """Write the study's columns with the weights, for the units that have one.

        The file has the id, the outcomes from both stages, the covariates, the survey's columns,
        and any other columns of `data`. A column that has one of the weights' names gains the
        prefix ``study_``. A further question has the contacts' answers only if it is among the
        `outcomes`. For a tracing study the file has the traced times and events, and its weighted
        Kaplan-Meier curve is the corrected one.

        Parameters
        ----------
        path : str or path
            A name that ends in .csv, .parquet, .dta (Stata) or .sav (SPSS). The study's columns
            keep their types, labels and declared missing values, or a warning says what is lost.
        overwrite : bool, default False
            Whether to replace a file that exists. One that holds answers alone is never replaced.

        Returns
        -------
        pathlib.Path
            The file that was written.
        """
        follow_up = self.weighting.follow_up
        file = Path(path).expanduser()
        atomic.refuse_existing(file, overwrite=overwrite)
        for outcome_column in dict.fromkeys(study.column for study in follow_up.studies):
            refuse_answers(file, outcome_column, "calibration_factor")

        study_columns = _collect_study_columns(follow_up)
        table = self._build_table(study_columns)
        new_names = _rename_clashing_columns(list(study_columns))
        labels = {
            new_names.get(name, name): column_labels
            for name, column_labels in collect_value_labels(self.weighting.phases).items()
        }
        codebook = Codebook(
            (new_names.get(name, name), description)
            for name, description in collect_codebook(follow_up.studies, follow_up.data).items()
        )
        if follow_up.data is not None:  # The cells that were declared missing are found by row.
            table = table.set_axis(follow_up.data.index.take(self.weighting.rows))
        written = write_table(table, file, overwrite=overwrite, labels=labels, codebook=codebook)

        if new_names:
            changes = ", ".join(f"{old!r} is {new!r}" for old, new in new_names.items())
            warn(
                "Some of the study's columns were renamed, because the weights use their names. "
                f"In {file.name}, {changes}."
            )
        uncorrected = _list_unrecovered_columns(follow_up, study_columns)
        if uncorrected:
            warn(
                "The weights do not correct columns that are empty for every recovered unit. In "
                f"{file.name}, no recovered unit has {format_list(uncorrected)}. If the contacts "
                "gave such a column, name it in outcomes=."
            )
        return written

    def declaration(
        self, program: Literal["R", "Stata"] = "R", path: FilePath | None = None
    ) -> Text:
        """Return the R or Stata commands that read a saved file and declare its design.

        Fay's coefficient and the degrees of freedom differ between studies, so deliver the commands
        with the file. R's commands read long ids and codes with leading zeros as text, and drop
        haven's labels. They were checked with survey 4.5. Stata's have not been run in Stata.

        Parameters
        ----------
        program : {"R", "Stata"}, default "R"
            R's commands use the package survey, and leave the design in ``design``.
        path : str or path, optional
            The file. The default is weights.csv for R, and weights.dta for Stata.

        Returns
        -------
        str
            The commands. It is an error if there are no replicates.
        """
        require_choice("program", program, ("R", "Stata"))
        self._require_replicates()
        default_name = "weights.csv" if program == "R" else "weights.dta"
        file = Path(path or self.file or default_name).expanduser()
        declare = self._declare_to_r if program == "R" else self._declare_to_stata
        return declare(file.as_posix(), file.suffix.lower())

    def _declare_to_r(self, file_name: str, ending: str) -> Text:
        """Return the lines for R's package survey, which read any identifiers as text."""
        require_choice("The file's ending", ending, _R_READERS)
        arguments = [_quote_for_r(file_name)]
        text_columns = (
            _list_identifier_columns(self.weighting.follow_up) if ending == ".csv" else []
        )
        if text_columns:
            classes = ", ".join(f'{_quote_for_r(name)} = "character"' for name in text_columns)
            arguments += ["check.names = FALSE", f"colClasses = c({classes})"]
        return Text(
            "library(survey)\n"
            'stopifnot(packageVersion("survey") >= "4.3")  # Earlier versions ignore degf.\n'
            f"data <- {_R_READERS[ending].format(', '.join(arguments))}\n"
            "design <- svrepdesign(data = data, weights = ~weight, "
            f'repweights = "^weight_[0-9]+$", type = "Fay", rho = {1 - self.damping:.2f}, '
            f"combined.weights = TRUE, mse = TRUE, degf = {self.degrees_of_freedom})\n"
            "# For an outcome y: confint(svymean(~y, design, na.rm = TRUE), df = degf(design))"
        )

    def _declare_to_stata(self, file_name: str, ending: str) -> Text:
        """Return the lines for Stata.

        Stata expands macros inside quotes, so a file with such a name is left for the user to open.
        """
        is_safe_name = file_name.isprintable() and not set(file_name) & _SPECIAL_IN_STATA
        opening = "* Open the file first."
        if ending in _STATA_READERS and is_safe_name:
            opening = _STATA_READERS[ending].format(file_name)
        return Text(
            f"{opening}\n"
            f"svyset [pweight = weight], vce(brr) brrweight(weight_1-weight_{self._n_replicates}) "
            f"fay({1 - self.damping:.2f}) mse dof({self.degrees_of_freedom})"
        )

    def _write_appendix(self) -> str:
        """Return the commands for R and Stata that end `details`, if there are replicates."""
        if not self._n_replicates:
            return ""
        when = "" if self.file else ", once the file is saved"
        return f"In R{when}:\n{self.declaration()}\n\nIn Stata{when}:\n{self.declaration('Stata')}"

    @property
    def title(self) -> str:
        """How many respondents and recovered units have a weight, and how many replicates."""
        rows = self.weighting.rows
        n_recovered = int(self.weighting.follow_up.recovered[rows].sum())
        replicates = "no replicates"
        if self._n_replicates:
            replicates = f"{self._n_replicates} replicates (seed {self.seed})"
        title = (
            f"Weights for {len(rows) - n_recovered:,} respondents and {n_recovered:,} recovered "
            f"units, with {replicates}"
        )
        return mark_if_provisional(title, self.notes)

    def brief(self) -> pd.DataFrame:
        """Return each outcome's weighted mean beside its estimate, which a printout shows."""
        headings = {"weighted_mean": "weighted mean", "replicate_se": "se from replicates"}
        return self.means.rename_axis(None).rename(columns=headings)

    def conclusion(self) -> str:
        """State the weights' design effect, range and total, and how to use them."""
        final_weights = self.weighting.final_weights
        sentences = [
            f"The {len(final_weights):,} weights have a design effect of {self.design_effect:.2f}, "
            f"and an effective sample size of {self.effective_size:,.0f}.",
            f"The weights range from {format_interval(final_weights.min(), final_weights.max())}, "
            f"and add up to {format_number(final_weights.sum())}.",
            "Use them to analyse the units whose outcomes are known.",
            *self._list_key_sentences(),
        ]
        return " ".join(sentences)

    def _list_key_sentences(self) -> list[str]:
        return [_WHERE_TO_FIND_COMMANDS] if self._n_replicates else []


def _read_replicate_count(replicates: object) -> int:
    count = limits.require_whole_number("replicates", replicates, 0, _MAX_REPLICATES)
    if count == 1:
        raise MnarError("One replicate gives no variance. Ask for about 200, or 0 for none.")
    return count


def _require_valid_trim(trim: object) -> None:
    if trim is not None and not (isinstance(trim, Real) and 1 < float(trim) < np.inf):
        raise MnarError(
            "trim= is the largest weight as a multiple of the mean weight, so it must be a number "
            f"above 1, such as 5, not {trim!r}."
        )


def _estimate_means(follow_up: FollowUp, phases: Phases) -> OutcomeResults[Linearised]:
    """Estimate what the weights are compared with: each outcome's mean, or a cohort's risks."""
    if not follow_up.is_tracing:
        return analyse_each_outcome(
            follow_up, lambda outcome, _: _estimate_mean(outcome, phases.margins), "estimate"
        )
    cohort = GroupRisks(TracedCohort(phases), phases.covered)
    times = follow_up.times or follow_up.lost_patients.default_times
    return OutcomeResults(
        {f"risk by {time:g}": cohort.linearise(time, EVENT) for time in times}, ()
    )


def _estimate_mean(phases: Phases, margins: tuple[Margin, ...]) -> Linearised:
    """Estimate one outcome's mean as `estimate` does, raked to any `margins`."""
    sample = replace(phases, margins=margins).build_mean_sample()
    intercept = np.ones((1, len(phases.study)))
    return Regression(sample, phases.study.survey_design, intercept, logistic=False).linearised


def _compare_with_estimates(
    weighting: Weighting, replicates: Replicates, means: dict[str, Linearised]
) -> pd.DataFrame:
    """Tabulate each outcome's weighted mean over the units that have it, beside its estimate.

    The standard error from the replicates is Fay's: their root mean square deviation from the
    weighted mean, over the damping.
    """
    compute_weighted_means = _make_mean_function(weighting, list(means))
    weighted_means = compute_weighted_means(weighting.final_weights)
    replicate_se = np.full(len(means), np.nan)
    if replicates.weights.size:
        deviations = compute_weighted_means(replicates.weights) - weighted_means[:, None]
        replicate_se = np.sqrt(np.mean(deviations**2, axis=1)) / replicates.damping
    table = {
        "weighted_mean": weighted_means,
        "replicate_se": replicate_se,
        "estimate": [mean.estimate[0] for mean in means.values()],
        "se": [mean.se[0] for mean in means.values()],
    }
    return pd.DataFrame(table, pd.Index(list(means), name="outcome"))


def _make_mean_function(weighting: Weighting, names: list[str]) -> Callable[[Floats], Floats]:
    """Return a function from the rows' weights, in any columns, to the weighted means or risks."""
    follow_up, rows = weighting.follow_up, weighting.rows
    if follow_up.is_tracing:
        times = np.array(follow_up.times or follow_up.lost_patients.default_times)
        time, event = follow_up.exit_times[rows], follow_up.known[rows].astype(int)
        return partial(
            np.apply_along_axis,
            lambda weights: RiskCurve(time, event, weights[None]).compute_risk(times),
            0,
        )

    y = np.array([follow_up.of(outcome).known[rows] for outcome in names])
    values_and_indicators = np.vstack([np.nan_to_num(y), ~np.isnan(y)])

    def compute_weighted_means(weights: Floats) -> Floats:
        totals, weight_totals = np.split(values_and_indicators @ weights, 2)
        return totals / weight_totals

    return compute_weighted_means


def _count_degrees_of_freedom(
    weighting: Weighting, means: dict[str, Linearised], n_replicates: int
) -> int:
    """Return the design's degrees of freedom, or fewer if the replicates or raking limit them."""
    design_df = max(mean.design_df for mean in means.values())
    df = min(design_df, max(n_replicates - 1, 1))
    if weighting.leverage is None:
        return df
    return weighting.leverage.limit_degrees_of_freedom(weighting.leverage.weights[None], df)


def _collect_study_columns(follow_up: FollowUp) -> dict[str, pd.Series]:
    """Return the id, the user's table, and the outcomes and covariates as they are known by now."""
    study, ids = follow_up.study, follow_up.ids
    by_name = {ids.name: ids.values}
    if follow_up.data is not None:
        for name, column in follow_up.data.items():
            if name != ids.name:
                by_name[str(name)] = column

    for name in dict.fromkeys(outcome.column for outcome in follow_up.studies):
        parts = [part for part in follow_up.parts if part.study.column == name]
        values = [np.where(part.study.missing, part.values, part.study.raw) for part in parts]
        by_name[name] = restore_labels(parts, values)

    by_name |= _collect_time_columns(follow_up)

    planned_covariates = (follow_up.plan or follow_up).study.frame
    for name, column in study.frame.items():
        # The user's own column is kept, unless the answers corrected it.
        if name not in by_name or not column.equals(planned_covariates[name]):
            by_name[name] = column
    if study.survey_design is not None:
        for name, column in study.survey_design.columns.take(study.positions).items():
            by_name.setdefault(name, column)
    return by_name


def _collect_time_columns(follow_up: FollowUp) -> dict[str, pd.Series]:
    """Return a tracing study's exits as they are known by now, and its entries if it has any."""
    timing = follow_up.study.sample.timing
    if timing is None:
        return {}
    pairs = zip(timing.columns.time_columns, (follow_up.known_exits, timing.entry), strict=False)
    return {name: timing.label(name, values) for name, values in pairs if values is not None}


def _rename_clashing_columns(names: list[str]) -> dict[str, str]:
    """Return a new name for each column that could be taken for one of the weights' columns.

    Case and punctuation are ignored in the comparison.
    """
    new_names = {}
    for name in names:
        if _WEIGHT_COLUMN.fullmatch(re.sub(r"\W", "_", name).casefold()):
            new_name = f"study_{name}"
            while new_name in names:
                new_name += "_"
            new_names[name] = new_name
    return new_names


def _list_unrecovered_columns(
    follow_up: FollowUp, study_columns: dict[str, pd.Series]
) -> list[str]:
    """Return the columns that some respondents have, but that no recovered unit has."""
    is_recovered = follow_up.recovered & follow_up.sought
    names = []
    for name, column in study_columns.items():
        is_blank = columns.mark_blanks(column)
        if is_blank[is_recovered].all() and not is_blank[~follow_up.sought].all():
            names.append(name)
    return names


def _list_identifier_columns(follow_up: FollowUp) -> list[str]:
    """Return the columns whose leading zeros or last digits R would lose as numbers."""
    return [
        name
        for name, column in _collect_study_columns(follow_up).items()
        if column.dtype.kind in "Oiu"
        and any(is_identifier(cell) for cell in column.dropna().astype(str).unique())
    ]


def _quote_for_r(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
