"""The checks to make before money is spent."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayes_mnar.checks.lack_of_fit import LEVEL, MOST_ROWS, LackOfFit, lack_of_fit
from bayes_mnar.data.residuals import (
    better_family_note,
    quantile_residuals,
    residual_note,
    residual_table,
)
from bayes_mnar.data.sample import Sample
from bayes_mnar.data.studies import named, read_studies
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result, state_pvalue
from bayes_mnar.errors import FitError, format_list, merge_outcome_notes, run_for_each_outcome, warn
from bayes_mnar.files import likely_codes
from bayes_mnar.hypothesis_tests.methods import make_test, sample_of
from bayes_mnar.model.outcome_models import Models, models_of
from bayes_mnar.model.scales import scores
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.plots.checks import plot_fitted_shares, plot_missing_rate, plot_residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CERTAIN, _MOST_ALONE = 0.999, 0.8
# A plan and its report check the same study, and outcomes often lack the same units.
_FITS: WeakKeyDictionary[Sample, dict[Hashable, LackOfFit]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False, repr=False)
class StudyCheck(Result):
    """Whether w fits, whether the outcome's family does, and whether values look like codes."""

    study: Study
    fit: LackOfFit
    residuals: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def lack_of_fit(self) -> bool:
        """Whether w fails to describe who is missing, at the 5% level."""
        return self.fit.pvalue < LEVEL

    @property
    def proposed_terms(self) -> tuple[str, ...]:
        """The terms to add to `missingness`."""
        return self.fit.proposed

    @property
    def mended_model(self) -> SelectionModel:
        """The model with the proposed terms."""
        return self.study.model.with_terms(*self.proposed_terms)

    def plot(self, ax: "Axes | None" = None, *, x: str | None = None) -> "Axes":
        """The missing rate along a covariate: as observed, and as w describes it."""
        study, rows = self.study, self.study.covariates.subset(MOST_ROWS)
        missing = study.missing[rows].astype(float)
        return plot_missing_rate(study.frame.take(rows), missing, _fitted(study, rows), ax, x)

    def plot_residuals(self, ax: "Axes | None" = None) -> "Axes":
        """The respondents' residuals against normal quantiles.

        A binary or ordinal outcome has its observed and fitted shares in their place.
        """
        study, model = self.study, self.study.model
        if model.family not in ("bernoulli", "ordinal"):
            return plot_residuals(quantile_residuals(study), model.response, ax)
        known, levels = np.flatnonzero(~study.missing), model.levels or (0, 1)
        law, cuts = study.units.take(known).law(study.fitted_values), np.array(scores(levels)[:-1])
        fitted = np.array([law.tails(np.full(len(known), cut))[1][0] for cut in cuts])
        return plot_fitted_shares(study.y[known] > cuts[:, None], fitted, levels, model.outcome, ax)

    @property
    def title(self) -> str:
        missing = self.study.missing
        return (
            f"Check of {self.study.model.formula}: {len(missing):,} rows, {missing.sum():,} "
            f"({missing.mean():.1%}) with a missing outcome"
        )

    def to_frame(self) -> pd.DataFrame:
        first = pd.DataFrame(
            {
                "size": np.nan,
                "p": self.fit.pvalue if len(self.fit.table) else np.nan,
                "flagged": self.lack_of_fit,
            },
            index=["lack of fit in w"],
        )
        return pd.concat([first, self.residuals])

    def brief(self) -> pd.DataFrame:
        table = self.to_frame().rename(index={"lack of fit in w": "missingness model"})
        small = np.where(table["p"] < 0.01, "real, but too small to matter", "no sign of a fault")
        finding = np.where(table["flagged"], "a fault: see the notes", small)
        return table.drop(columns="flagged").assign(
            finding=np.where(table["p"].isna(), "not checked", finding)
        )

    def conclusion(self) -> str:
        if self.lack_of_fit:
            return "Lack of fit: before you plan, add the terms that the warning names."
        if self.fit.untested and self.fit.table.empty:
            return "The missingness model could not be checked: see the warning."
        return "No lack of fit was found in the missingness model, so you can go on to plan."


@dataclass(frozen=True, eq=False, repr=False)
class StudyChecks(Result):
    """The checks of several outcomes."""

    checks: tuple[StudyCheck, ...]
    notes: tuple[str, ...]

    def of(self, name: str) -> StudyCheck:
        """One outcome's check, with its plots."""
        return self.checks[named([each.study for each in self.checks], name)[0]]

    @property
    def lack_of_fit(self) -> bool:
        """Whether w fails to describe who is missing, for any outcome."""
        return any(each.lack_of_fit for each in self.checks)

    @property
    def title(self) -> str:
        sample = self.checks[0].study.sample
        return (
            f"Check of {len(self.checks)} outcomes: {len(sample):,} rows, of which "
            f"{sample.n_contactable:,} may be contacted"
        )

    def to_frame(self) -> pd.DataFrame:
        rows = {
            each.study.model.outcome: {
                "family": each.study.model.family,
                "missing": int(each.study.missing.sum()),
                "of them skipped": int(each.study.skipped.sum()),
                "lack of fit p": each.to_frame()["p"].iloc[0],
                "terms to add": " + ".join(each.proposed_terms),
            }
            for each in self.checks
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    def conclusion(self) -> str:
        if unfit := [each.study.model.outcome for each in self.checks if each.lack_of_fit]:
            return (
                f"Lack of fit for {format_list(unfit)}: add those terms to the missingness model "
                "before you plan, or let the automatic route add them."
            )
        return next(
            (each for each in self.checks if each.fit.table.empty), self.checks[0]
        ).conclusion()


def check(
    model: Models,
    data: pd.DataFrame,
    *,
    id: str | None = None,
    drop_incomplete: bool = False,
    responded: str | None = None,
) -> StudyCheck | StudyChecks:
    """Check stage-one data against the model, without sampling. `draw_plan` does so too.

    Parameters
    ----------
    model : SelectionModel, formula or list of them
        The model of each outcome.
    data : pandas.DataFrame
        The study, with the outcome blank where it is missing.
    id : str, optional
        The column of ids, to be checked too.
    drop_incomplete : bool, default False
        Leave out, and count, the rows with a missing or infinite covariate.
    responded : str, optional
        As in `draw_plan`.

    Returns
    -------
    StudyCheck
        Whether there is `lack_of_fit`, and the `mended_model`. Of several outcomes, each has
        its own in ``of(name)``.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> bm.check(truth.model, data).lack_of_fit
    False
    """
    studies = read_studies(
        models_of(model),
        data,
        drop_incomplete=drop_incomplete,
        named=id is not None,
        id=id,
        responded=responded,
    )
    by_name = {study.model.outcome: study for study in studies}
    checks = run_for_each_outcome(by_name, lambda name: checked(by_name[name]))
    notes = merge_outcome_notes({name: each.notes for name, each in checks.items()})
    return StudyChecks(tuple(checks.values()), notes) if studies[1:] else checks.popitem()[1]


def fit_of_w(study: Study) -> LackOfFit:
    """The study's test of w, which is run once."""
    known, key = _FITS.setdefault(study.sample, {}), mechanism_key(study)
    if key not in known:
        known[key] = lack_of_fit(study, ~study.skipped if study.skipped.any() else None)
    return known[key]


def mechanism_key(study: Study) -> Hashable:
    """All that the test of w depends on, within one sample."""
    names, model = study.terms.names, study.model
    return study.missing.tobytes(), names["lam"], names["beta"], model.covariates, model.link


def mended(study: Study) -> Study:
    """The study with the terms that its test of w proposes."""
    fit = fit_of_w(study)
    other = replace(study, model=study.model.with_terms(*fit.proposed))
    if fit.after is not None:
        _FITS[study.sample][mechanism_key(other)] = fit.after
    return other


def checked(study: Study, uses_family: bool = True) -> StudyCheck:
    """Run every check, and warn of what can make the test wrong."""
    fit, residuals, notes = fit_of_w(study), residual_table(study), list(study.notes)
    if fit.pvalue < LEVEL:
        mended = study.model.with_terms(*fit.proposed).missingness
        remedy = f"Use missingness={mended!r}." if fit.proposed else "Add terms or merge levels."
        notes.append(
            warn(
                f"Lack of fit: the missingness model does not fit the covariates "
                f"({state_pvalue(fit.pvalue)}). The test can take that for MNAR and raise a false "
                f"alarm. {remedy}",
                kind=Kind.LACK_OF_FIT,
            )
        )
    notes += [*fit.notes, *_overlap_notes(study)]
    if len(study) > MOST_ROWS:
        text = f"Approximation: the missingness model was checked on a random {MOST_ROWS:,} rows."
        notes.append(Note(text, Kind.TEST_ONLY))
    notes += map(warn, code_notes(study).values())
    of_family = [better_family_note(study), residual_note(study, residuals)] if uses_family else []
    return StudyCheck(study, fit, residuals, (*notes, *filter(None, of_family)))


def code_notes(study: Study) -> dict[str, str]:
    """By column, the sentence on values that look like missing codes."""
    notes = {}
    for name, values in {
        study.model.outcome: study.raw,
        **study.frame.select_dtypes("number"),
    }.items():
        if codes := likely_codes(np.asarray(values)):
            shown = ", ".join(f"{code:g} ({n:,} row{'s' * (n > 1)})" for code, n in codes.items())
            notes[name] = (
                f"{name!r} has values that look like missing codes, and they were used as "
                f"numbers: {shown}. If they are codes, set them to NaN or declare them "
                "(missing_codes, --missing-code)."
            )
    return notes


def _fitted(study: Study, rows: Integers) -> Floats:
    w = study.units.w[:, rows]
    test = make_test(sample_of(study, rows, w, w[:0]))
    return study.model.g.probability(test.full.coefficients @ test.terms)


def _overlap_notes(study: Study) -> list[str]:
    """Warn if nearly all the missing units are of a kind that never responds."""
    rows = study.covariates.subset(MOST_ROWS)
    try:
        alone = np.mean(_fitted(study, rows)[study.missing[rows]] > _CERTAIN)
    except FitError:
        return []  # The test of w has failed likewise, and says so.
    text = (
        f"No overlap: for {alone:.0%} of the missing units, the covariates alone make it certain "
        "that the outcome is missing. No respondent is like them, so the test cannot use them, "
        "and the predicted power may be far too high. If the question did not apply to them, "
        "leave them out of the study."
    )
    return [warn(text, kind=Kind.TEST_ONLY)] if alone > _MOST_ALONE else []


def run_model_checks(study: Study, uses_family: bool = True) -> tuple[str, ...]:
    """What the checks found, beyond the study's own notes."""
    return tuple(
        note for note in checked(study, uses_family=uses_family).notes if note not in study.notes
    )
