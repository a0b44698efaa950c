"""The call that makes a follow-up's weights, and checks them against its estimates.

The result of `weights`: its table, its file, and the lines that declare it to R and Stata.
"""

import json
import os
import re
from dataclasses import dataclass, replace
from html import escape
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar import limits
from bayes_mnar.analysis.each_outcome import Outcomes, each_outcome, names_in, provisional
from bayes_mnar.analysis.estimates.estimate import FEW
from bayes_mnar.analysis.phases import Phases, follow_up_of
from bayes_mnar.analysis.totals import Totals, labels_of, margins_of, raking_notes
from bayes_mnar.analysis.wave_information import has_looks, interval_level
from bayes_mnar.analysis.weights.factors import Weighting, replicated
from bayes_mnar.data import columns
from bayes_mnar.data.study import collect_codebook
from bayes_mnar.display import Result, Text, format_number
from bayes_mnar.errors import MnarError, format_list, require_choice, warn
from bayes_mnar.estimators.intervals import Linearised
from bayes_mnar.estimators.population_estimates import Regression
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.fieldwork.unplanned import as_written
from bayes_mnar.files import atomic
from bayes_mnar.files.codebook import Codebook
from bayes_mnar.files.conversion import is_identifier
from bayes_mnar.files.writing import refuse_answers, write_table
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng, one_blas_thread, resolve_seed

_OURS = re.compile(r"weight(_\d+)?|base_weight|contact_chance|(answer|calibration|trim)_factor")
_R_READERS = {
    ".csv": "read.csv({})",
    # haven's labelled columns break svyquantile, so the lines keep the codes alone.
    ".dta": "as.data.frame(haven::zap_labels(haven::read_dta({})))",
    ".sav": "as.data.frame(haven::zap_labels(haven::read_sav({})))",
    ".parquet": "as.data.frame(arrow::read_parquet({}))",
}
_STATA_READERS = {".dta": 'use "{}", clear', ".sav": 'import spss using "{}", clear'}


def _quote_for_r(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


@dataclass(frozen=True, eq=False, repr=False)
class Weights(Result):
    """A weight for each respondent and recovered unit, with its factors and its replicates."""

    weighting: Weighting
    replicates: Floats
    """A row for each unit of `to_frame`, and a column for each replicate."""
    damping: float
    """The replicates' spread as a share of the sampling error: one less Fay's coefficient."""
    degrees_of_freedom: int
    means: pd.DataFrame
    """Each outcome's `weighted_mean` and `replicate_se`, beside its `estimate` and `se`."""
    seed: int
    notes: tuple[str, ...] = ()
    file: Path | None = None
    """The file that the printed lines read, if it is not one with the default name."""

    @property
    def scale(self) -> float:
        """A variance is this times the replicates' sum of squared deviations from the estimate."""
        self._require_replicates()
        return 1 / (self.replicates.shape[1] * self.damping**2)

    @property
    def effective_size(self) -> float:
        """Kish's: the number of equally weighted units that would be as precise."""
        return float(self.weighting.final.sum() ** 2 / np.sum(self.weighting.final**2))

    @property
    def design_effect(self) -> float:
        """Kish's: how far unequal weights raise a variance. It leaves out strata and clusters."""
        return len(self.weighting.rows) / self.effective_size

    def _require_replicates(self) -> None:
        if not self.replicates.shape[1]:
            raise MnarError("These weights have no replicates. Make them with replicates=200.")

    def _with(self, study: dict[str, pd.Series]) -> tuple[pd.DataFrame, dict[str, str]]:
        """These columns of the study and then the weights, and the new name of any that clash."""
        names, rows = {}, self.weighting.rows
        for name in study:
            if _OURS.fullmatch(re.sub(r"\W", "_", name).casefold()):
                names[name] = f"study_{name}"
                while names[name] in study:
                    names[name] += "_"
        first = {names.get(k, k): v.take(rows).reset_index(drop=True) for k, v in study.items()}
        numbered = [f"weight_{k + 1}" for k in range(self.replicates.shape[1])]
        parts = (
            pd.DataFrame(first | {"weight": self.weighting.final}),
            pd.DataFrame(self.replicates, columns=numbered, copy=True),
            pd.DataFrame(self.weighting.factors()),
        )
        return pd.concat(parts, axis=1), names

    def to_frame(self) -> pd.DataFrame:
        """The id, `weight`, the replicates `weight_1` and so on, and then the weight's factors.

        The weight is `base_weight` over `contact_chance`, times `answer_factor`,
        `calibration_factor` and any `trim_factor`.
        """
        ids = self.weighting.follow_up.ids
        return self._with({ids.name: ids.values})[0]

    def _study_columns(self) -> dict[str, pd.Series]:
        """The id, the user's table, and the outcomes and covariates as they are known by now."""
        done = self.weighting.follow_up
        study, found = done.study, {done.ids.name: done.ids.values}
        if done.data is not None:
            found |= {str(k): v for k, v in done.data.items() if k != done.ids.name}
        for name in dict.fromkeys(each.column for each in done.studies):
            own = [part for part in done.parts if part.study.column == name]
            found[name] = as_written(own, [np.where(s.missing, v, s.raw) for s, v in own])
        planned = (done.plan or done).study.frame
        for name, column in study.frame.items():
            if name not in found or not column.equals(planned[name]):
                found[name] = column
        if study.survey_design is not None:
            for name, column in study.survey_design.columns.take(study.positions).items():
                found.setdefault(name, column)
        return found

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the study's columns with the weights, for the units that have one.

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
        done, target = self.weighting.follow_up, Path(path).expanduser()
        atomic.refuse_existing(target, overwrite=overwrite)
        outcomes = dict.fromkeys(study.column for study in done.studies)
        for name in outcomes:
            refuse_answers(target, name, "calibration_factor")
        table, names = self._with(study := self._study_columns())
        labels = {names.get(k, k): own for k, own in labels_of(self.weighting.phases).items()}
        described = collect_codebook(done.studies, done.data)
        codebook = Codebook((names.get(k, k), info) for k, info in described.items())
        if done.data is not None:  # The cells that were declared missing are found by row.
            table = table.set_axis(done.data.index.take(self.weighting.rows))
        written = write_table(table, target, overwrite=overwrite, labels=labels, codebook=codebook)
        if names:
            changes = ", ".join(f"{old!r} is {new!r}" for old, new in names.items())
            warn(f"The weights need some of the study's names, so in {target.name} {changes}.")
        blank = {name: columns.blanks(column) for name, column in study.items()}
        later = done.recovered & done.sought
        if lacking := [k for k, v in blank.items() if v[later].all() and not v[~done.sought].all()]:
            warn(
                f"{target.name}: no recovered unit has {format_list(lacking)}, so the weights do not "
                "correct it. If the contacts gave it, name it in outcomes= (--outcome)."
            )
        return written

    def declaration(
        self, program: Literal["R", "Stata"] = "R", path: str | os.PathLike[str] | None = None
    ) -> Text:
        """The lines that read a saved file and declare its design.

        Parameters
        ----------
        program : {"R", "Stata"}, default "R"
            R's lines use the package survey, and leave the design in ``design``.
        path : str or path, optional
            The file. The default is weights.csv for R, and weights.dta for Stata.
        """
        require_choice("program", program, ("R", "Stata"))
        self._require_replicates()
        default = self.file or ("weights.csv" if program == "R" else "weights.dta")
        file = Path(path or default).expanduser()
        kind, name, count = file.suffix.lower(), file.as_posix(), self.replicates.shape[1]
        if program == "R":
            require_choice("The file's ending", kind, _R_READERS)
            return self._declare_to_r(name, kind)
        # Stata expands macros inside quotes, so such a name is left for the user to open.
        is_plain = kind in _STATA_READERS and name.isprintable() and not set(name) & set('$`"\\')
        return Text(
            f"{_STATA_READERS[kind].format(name) if is_plain else '* Open the file first.'}\n"
            f"svyset [pweight = weight], vce(brr) brrweight(weight_1-weight_{count}) "
            f"fay({1 - self.damping:.2f}) mse dof({self.degrees_of_freedom})"
        )

    def _declare_to_r(self, file_name: str, ending: str) -> Text:
        arguments = [_quote_for_r(file_name)]
        if ending == ".csv" and (text_columns := self._list_identifier_columns()):
            classes = ", ".join(f'{_quote_for_r(name)} = "character"' for name in text_columns)
            arguments += ["check.names = FALSE", f"colClasses = c({classes})"]
        return Text(
            "library(survey)\n"
            'stopifnot(packageVersion("survey") >= "4.3")  # Earlier versions ignore degf.\n'
            f"data <- {_R_READERS[ending].format(', '.join(arguments))}\n"
            "design <- svrepdesign(data = data, weights = ~weight, "
            f'repweights = "^weight_[0-9]+$", type = "Fay", rho = {1 - self.damping:.2f}, '
            f"combined.weights = TRUE, mse = TRUE, degf = {self.degrees_of_freedom})\n"
            "# For an interval: confint(svymean(~y, design, na.rm = TRUE), df = degf(design))"
        )

    def _list_identifier_columns(self) -> list[str]:
        """Return the columns whose leading zeros or last digits R would lose as numbers."""
        return [
            name
            for name, column in self._study_columns().items()
            if column.dtype.kind in "Oiu"
            and any(is_identifier(cell) for cell in column.dropna().astype(str).unique())
        ]

    def _instructions(self) -> str:
        if not self.replicates.shape[1]:
            return ""
        saved = "" if self.file else ", once the file is saved"
        return (
            f"In R{saved}:\n{self.declaration()}\n\nIn Stata{saved}:\n{self.declaration('Stata')}"
        )

    @property
    def title(self) -> str:
        count, done = self.replicates.shape[1], self.weighting.follow_up
        later = int(done.recovered[self.weighting.rows].sum())
        title = (
            f"Weights for {len(self.weighting.rows) - later:,} respondents and {later:,} recovered "
            f"units, with {count or 'no'} replicates{f' (seed {self.seed})' * bool(count)}"
        )
        return provisional(title, self.notes)

    def brief(self) -> pd.DataFrame:
        return self.means.rename_axis(None)

    def conclusion(self) -> str:
        final = self.weighting.final
        return (
            "Analyse the units whose outcomes are known with these weights. "
            f"The weights run from {format_number(final.min())} to {format_number(final.max())}, and add up to "
            f"{format_number(final.sum())}. Their design effect is {self.design_effect:.2f}, so the "
            f"{len(final):,} units count for {self.effective_size:,.0f} of equal weight."
        )

    def summary(self) -> Text:
        """The title, the means, the conclusion and the notes, and the lines for R and Stata."""
        return Text(f"{super().summary()}\n\n{self._instructions()}".rstrip())

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}<pre>{escape(self._instructions())}</pre>"


_MOST_REPLICATES, _MOST_WEIGHTS, _ENOUGH = 2000, 250_000_000, 50


def weights(
    plan: Plan | FollowUp,
    recovered: pd.DataFrame | pd.Series | None = None,
    *,
    replicates: int = 200,
    totals: Totals = None,
    trim: float | None = None,
    outcomes: Outcomes = None,
    data: pd.DataFrame | None = None,
    seed: int | None = None,
) -> Weights:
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
        The number of replicate weights, or 0 for none. They allow for both phases, for strata and
        clusters, and for the fitted adjustments.
    totals : dict or pandas.DataFrame, optional
        The population's totals to rake to, such as ``{"sex": {"F": 5200, "M": 4800}}``, or a table
        with the columns `variable`, `category` and `total`.
    trim : float, optional
        The largest weight, as a multiple of the mean weight. Trimming brings back some bias.
    outcomes : str or list of str, optional
        The outcomes that the weights are for, as in `estimate`. The default is all those planned.
    data : pandas.DataFrame, optional
        The study's table, whose other columns then go into the saved file and can have totals.
    seed : int, optional
        Fixes the replicates. The default is the plan's.

    Returns
    -------
    Weights
        With `to_frame`, `scale`, `design_effect`, `effective_size`, and `save` for other programs.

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
    count = _checked(replicates, trim)
    follow_up = follow_up_of(plan, recovered, data)
    if outcomes is not None:
        follow_up = follow_up.with_outcomes(names_in("outcomes", outcomes))
    phases = Phases(follow_up.study, follow_up, follow_up.data)
    phases = replace(phases, margins=margins_of(phases, totals))
    seed = resolve_seed(follow_up.seed if seed is None else seed)
    with one_blas_thread:
        weighting = Weighting(phases, follow_up, trim)
        remedy = "Ask for fewer replicates."
        limits.require_within(len(weighting.final) * count, _MOST_WEIGHTS, "weights", remedy)
        if count and weighting.leverage is not None:
            weighting.leverage.require_variance()
        means, of_means = each_outcome(follow_up, lambda own, _: _mean(own, phases), "estimate")
        done = {name: mean for name, mean in means.items() if isinstance(mean, Linearised)}
        matrix, damping = np.zeros((len(weighting.rows), 0)), 1.0
        if count:
            rng = make_rng(seed, "replicates")
            matrix, damping = replicated(weighting, list(done.values()), count, rng)
        table = _compared(weighting, matrix, damping, done)
    notes = [*phases.notes, *phases.coverage_notes(), *phases.unreachable_notes(), *of_means]
    notes += [*raking_notes(phases), *_left_out_notes(weighting), *_spread_notes(weighting, count)]
    notes += phases.unreached_notes()
    notes += _agreement_notes(weighting, table)
    freedom = min(max(mean.most for mean in done.values()), max(count - 1, 1))
    if weighting.leverage is not None:
        freedom = weighting.leverage.limit_freedom(weighting.leverage.weights[None], freedom)
    if count >= _ENOUGH and trim is None:
        notes += _width_notes(table, done, freedom)
    return Weights(weighting, matrix, damping, freedom, table, seed, tuple(notes))


def _checked(replicates: Any, trim: Any) -> int:
    count = limits.require_whole_number("replicates", replicates, 0, _MOST_REPLICATES)
    if count == 1:
        raise MnarError("One replicate gives no variance. Ask for about 200, or 0 for none.")
    if trim is not None and not (isinstance(trim, Real) and 1 < float(trim) < np.inf):
        raise MnarError(
            "trim is the largest weight as a multiple of the mean weight, so it is a number above "
            f"1, such as 5, and not {trim!r}."
        )
    return count


def _mean(own: Phases, whole: Phases) -> Linearised:
    """One outcome's mean, as `estimate` finds it."""
    sample, everyone = replace(own, margins=whole.margins).mean_sample(), np.ones(len(own.study))
    return Regression(sample, own.study.survey_design, everyone[None], logistic=False).linearised


def _compared(
    weighting: Weighting, matrix: Floats, damping: float, means: dict[str, Linearised]
) -> pd.DataFrame:
    """Each outcome's weighted mean over the units that have it, beside its estimate."""
    y = np.array([weighting.follow_up.of(name).known[weighting.rows] for name in means])
    both = np.vstack([np.nan_to_num(y), ~np.isnan(y)])
    mean, others = (np.divide(*np.split(both @ w, 2)) for w in (weighting.final, matrix))
    se = np.full(len(y), np.nan)
    if matrix.size:
        se = np.sqrt(np.mean((others - mean[:, None]) ** 2, axis=1)) / damping
    table = {
        "weighted_mean": mean,
        "replicate_se": se,
        "estimate": [own.estimate[0] for own in means.values()],
        "se": [own.se[0] for own in means.values()],
    }
    return pd.DataFrame(table, pd.Index(list(means), name="outcome"))


def _left_out_notes(weighting: Weighting) -> list[str]:
    """Who has an outcome or responded, and yet has no row."""
    done, notes = weighting.follow_up, []
    absent = (weighting.base > 0) & (weighting.calibrated == 0)
    some = np.any([~study.missing for study in done.studies], axis=0)
    if count := np.sum(absent & some & ~done.ineligible):
        notes.append(
            f"{count:,} units gave only some of the outcomes and were not recovered, so they have "
            "no row. The recovered units are calibrated to the answers that they gave."
        )
    if count := np.sum(absent & ~done.study.sample.contactable):
        notes.append(
            f"The {count:,} respondents who skipped {done.study.column!r} have no row. The other "
            "respondents stand for them."
        )
    if count := done.ineligible.sum():
        notes.append(
            f"The {count:,} ineligible contacts have no row, so the weights are for the eligible "
            "units."
        )
    return notes


def _spread_notes(weighting: Weighting, count: int) -> list[str]:
    """What bears on the intervals that other programs will compute."""
    done, own, notes = weighting.follow_up, weighting.groups[0].calibration, list[str]()
    if cut := np.count_nonzero(weighting.trimming < 1):
        notes.append(
            f"{cut:,} weights were trimmed to {weighting.trim:g} times the mean. The standard "
            "errors do not show the bias that this brings."
        )
    if not count:
        return [*notes, "Without replicates, take standard errors from the estimates."]
    if weighting.leverage is not None and weighting.leverage.name_thin_categories():
        cause = weighting.leverage.explain_thin_categories()
        notes.append(warn(f"This concerns the estimates of small groups alone. {cause}"))
    mass = own.weights[own.pool]
    spread = mass**2 @ (1 / np.minimum(own.chance[own.pool], 1) - 1)
    if mass.sum() ** 2 < FEW * spread:
        text = (
            f"Allowing for their chances, the recovered units count for "
            f"{mass.sum() ** 2 / spread:.0f}. With under {FEW}, intervals from the replicates can "
            "cover less often than stated. Those of the estimates allow for more of this."
        )
        notes.append(warn(text))
    if count < _ENOUGH:
        notes.append(warn(f"{count} replicates give rough standard errors. About 200 are usual."))
    if has_looks(done) and (level := interval_level(done, 0.95)) > 0.95 + 1e-9:
        notes.append(
            "Other programs do not allow for a look after each wave. If the test's results "
            f"decided when to stop, ask them for {min(100 * level, 99.99):.4g}% intervals in place "
            "of 95%."
        )
    return notes


def _agreement_notes(weighting: Weighting, table: pd.DataFrame) -> list[str]:
    done, notes = weighting.follow_up, []
    gap = (table["weighted_mean"] - table["estimate"]).abs() - 1e-9 * table["estimate"].abs()
    cause = "The recovered units are too few, or too unlike the missing ones, for positive weights."
    remedy = "Publish the estimates."
    if (weighting.trimming < 1).any():
        cause, remedy = (
            "The weights were trimmed.",
            "Raise trim (--trim), or publish the estimates.",
        )
    elif len({study.column for study in done.studies}) > 1:
        cause = "One weight cannot allow for each outcome's own gaps and predictions."
        remedy = "For such an outcome, make weights of its own with outcomes= (--outcome)."
    if len(far := table.index[gap > 0.25 * table["se"]]):
        notes.append(
            f"The weighted mean of {format_list(far)} is over a quarter of a standard error from its "
            f"estimate. {cause} {remedy}"
        )
    if (bare := table["se"].isna()).any():
        notes.append(
            f"The data cannot show the variance of {format_list(table.index[bare])}, which rests on a "
            "single cluster. Do not use its standard error from the replicates."
        )
    return list(map(warn, notes))


def _width_notes(table: pd.DataFrame, means: dict[str, Linearised], freedom: int) -> list[str]:
    """Name the outcomes for which Student's plain interval is much shorter than the estimate's."""
    found = [mean.intervals(0.95) for mean in means.values()]
    own = np.array([(each.high - each.low)[0] - 1e-9 * abs(each.estimate[0]) for each in found])
    if not (short := 2 * special.stdtrit(freedom, 0.975) * table["replicate_se"] < 0.8 * own).any():
        return []
    text = (
        f"For {format_list(table.index[short])} an interval from the replicates is over a fifth "
        "shorter than the estimate's, and can cover too seldom. A few clusters or units carry most "
        "of the variance, or the follow-up may have missed rare values. Publish the estimate's."
    )
    return [warn(text)]
