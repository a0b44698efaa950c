"""The checks of stage-one data against the model, to be made before the follow-up.

`check` is the public call, and `draw_plan` runs the same checks. They ask whether the covariate
terms of the missingness model fit (see `checks.lack_of_fit`), whether missing units have similar
respondents, whether the outcome's family fits, and whether values look like missing codes.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayes_mnar.checks.candidate_terms import MAX_ROWS
from bayes_mnar.checks.lack_of_fit import LACK_OF_FIT_LEVEL, LackOfFit, find_lack_of_fit
from bayes_mnar.data.residuals import (
    compute_quantile_residuals,
    describe_residuals,
    tabulate_residual_checks,
    warn_of_better_family,
)
from bayes_mnar.data.sample import Sample
from bayes_mnar.data.studies import find_outcome_positions, read_studies
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result, state_pvalue
from bayes_mnar.errors import FitError, format_list, merge_outcome_notes, run_for_each_outcome, warn
from bayes_mnar.files import find_likely_codes
from bayes_mnar.hypothesis_tests.methods import build_binary_sample, make_test
from bayes_mnar.model.outcome_models import Models, build_outcome_models
from bayes_mnar.model.scales import score_levels
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.plots.checks import plot_fitted_shares, plot_missing_rate, plot_residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CERTAINLY_MISSING = 0.999
"""A unit with a fitted probability of being missing above this has no similar respondents."""
_MAX_SHARE_WITHOUT_OVERLAP = 0.8
"""There is a warning if more of the missing units than this have no similar respondents."""
_RESIDUAL_LEVEL = 0.01
"""Below this p-value, a departure that is not flagged is called significant but small."""
_LACK_OF_FIT_ROW = "lack of fit in w"
_MAX_TERMS_WIDTH = 32

_LACK_OF_FIT_CACHE: WeakKeyDictionary[Sample, dict[Hashable, LackOfFit]] = WeakKeyDictionary()
"""A plan and its report check the same study, and outcomes often lack the same units."""


@dataclass(frozen=True, eq=False, repr=False)
class StudyCheck(Result):
    """The checks of one outcome: the fit of its missingness model and of its family.

    Attributes
    ----------
    lack_of_fit : bool
        Whether the covariate terms of the missingness model fail the test of fit, at the 5% level.
    proposed_terms : tuple of str
        The terms that would remove the lack of fit.
    mended_model : SelectionModel
        The model with the proposed terms added to its missingness model.
    residuals : pandas.DataFrame
        The diagnostics of the respondents' quantile residuals, with the columns of `to_frame`.
    """

    study: Study
    fit: LackOfFit
    """The tests of further covariate terms in the missingness model."""
    residuals: pd.DataFrame
    """The diagnostics of the respondents' residuals, with a row for each."""
    notes: tuple[str, ...]

    @property
    def lack_of_fit(self) -> bool:
        """Whether the missingness model fails to describe who is missing, at the 5% level."""
        return self.fit.pvalue < LACK_OF_FIT_LEVEL

    @property
    def proposed_terms(self) -> tuple[str, ...]:
        """The terms to add to `missingness`."""
        return self.fit.proposed

    @property
    def mended_model(self) -> SelectionModel:
        """The model with the proposed terms."""
        return self.study.model.with_terms(*self.proposed_terms)

    def plot(self, ax: "Axes | None" = None, *, x: str | None = None) -> "Axes":
        """Plot the observed and the fitted rate of missingness along the covariate `x`."""
        study = self.study
        rows = study.covariates.select_subset(MAX_ROWS)
        missing = study.missing[rows].astype(float)
        fitted = _fit_missing_probability(study, rows)
        return plot_missing_rate(study.frame.take(rows), missing, fitted, ax, x)

    def plot_residuals(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the respondents' residuals against normal quantiles.

        A binary or ordinal outcome has its observed and fitted shares in their place.
        """
        study = self.study
        model = study.model
        if model.family not in ("bernoulli", "ordinal"):
            return plot_residuals(compute_quantile_residuals(study), model.response, ax)

        respondents = np.flatnonzero(~study.missing)
        levels = model.levels or (0, 1)
        cutpoints = np.array(score_levels(levels)[:-1])
        law = study.units.take(respondents).build_law(study.fitted_parameters)
        fitted_above = []
        for cutpoint in cutpoints:
            _, upper_tail = law.compute_tails(np.full(len(respondents), cutpoint))
            fitted_above.append(upper_tail[0])
        is_above = study.y[respondents] > cutpoints[:, None]
        return plot_fitted_shares(is_above, np.array(fitted_above), levels, model.outcome, ax)

    @property
    def title(self) -> str:
        """The model that was checked, and how many outcomes are missing."""
        missing = self.study.missing
        return (
            f"Check of {self.study.model.formula}: {len(missing):,} rows, {missing.sum():,} "
            f"({missing.mean():.1%}) with a missing outcome"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each check, with the columns ``size``, ``p`` and ``flagged``.

        The first row, ``lack of fit in w``, is the test of the covariate terms of the missingness
        model. It has a Bonferroni-corrected p-value and no size. The other rows describe the
        respondents' quantile residuals: ``skewness``, ``excess kurtosis``,
        ``spread changes with the mean`` (the correlation of their absolute values with the linear
        predictor) and ``curvature`` (their correlation with its square). Such a row is flagged if
        p < 0.01 and its absolute size exceeds 0.3, 1, 0.1 and 0.1 respectively.
        """
        was_tested = len(self.fit.table) > 0
        lack_of_fit_row = pd.DataFrame(
            {
                "size": np.nan,
                "p": self.fit.pvalue if was_tested else np.nan,
                "flagged": self.lack_of_fit,
            },
            index=[_LACK_OF_FIT_ROW],
        )
        return pd.concat([lack_of_fit_row, self.residuals])

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed, with each finding in words."""
        table = self.to_frame().rename(index={_LACK_OF_FIT_ROW: "missingness model"})
        is_significant = table["p"] < _RESIDUAL_LEVEL
        finding = np.where(is_significant, "significant but small", "no problem found")
        finding = np.where(table["flagged"], "problem found", finding)
        finding = np.where(table["p"].isna(), "not checked", finding)
        return table.drop(columns="flagged").assign(finding=finding)

    def conclusion(self) -> str:
        """Say whether the missingness model is good enough to plan with."""
        if self.lack_of_fit:
            decision = (
                "Lack of fit was found in the missingness model, so extend it before you plan."
            )
        elif self.fit.untested and self.fit.table.empty:
            decision = "The missingness model could not be checked."
        else:
            decision = "No lack of fit was found in the missingness model."
        return " ".join([decision, *self._list_key_sentences()])

    def _list_key_sentences(self) -> list[str]:
        """Give the terms to add, and say what a problem in the residuals affects."""
        sentences = []
        if self.proposed_terms:
            sentences.append(f"Add {' + '.join(self.proposed_terms)} to missingness=.")
        if self.residuals["flagged"].any():
            sentences.append(
                "A problem in the residuals affects the predicted power and the posterior, but not "
                "the validity of mnar_test() or estimate()."
            )
        return sentences


@dataclass(frozen=True, eq=False, repr=False)
class StudyChecks(Result):
    """The checks of several outcomes. ``of(name)`` gives the `StudyCheck` of one.

    Attributes
    ----------
    lack_of_fit : bool
        Whether any outcome's missingness model fails the test of fit.
    """

    checks: tuple[StudyCheck, ...]
    notes: tuple[str, ...]

    def of(self, name: str) -> StudyCheck:
        """Return one outcome's check, with its plots."""
        studies = [outcome_check.study for outcome_check in self.checks]
        return self.checks[find_outcome_positions(studies, name)[0]]

    @property
    def lack_of_fit(self) -> bool:
        """Whether the missingness model fails to describe who is missing, for any outcome."""
        return any(outcome_check.lack_of_fit for outcome_check in self.checks)

    @property
    def title(self) -> str:
        """The numbers of outcomes, of rows, and of units that may be contacted."""
        sample = self.checks[0].study.sample
        return (
            f"Check of {len(self.checks)} outcomes: {len(sample):,} rows, of which "
            f"{sample.n_contactable:,} may be contacted"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each outcome.

        The columns are ``family``, ``missing`` (the number of missing values), ``of them skipped``
        (those of respondents, who are not contacted), ``lack of fit p`` and ``terms to add``.
        """
        rows = {}
        for outcome_check in self.checks:
            study = outcome_check.study
            rows[study.model.outcome] = {
                "family": study.model.family,
                "missing": int(study.missing.sum()),
                "of them skipped": int(study.skipped.sum()),
                "lack of fit p": outcome_check.to_frame()["p"].iloc[0],
                "terms to add": " + ".join(outcome_check.proposed_terms),
            }
        return pd.DataFrame.from_dict(rows, orient="index")

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed, with long lists of terms cut short."""
        table = self.to_frame()
        table["terms to add"] = table["terms to add"].map(_shorten_terms)
        if not table["of them skipped"].any():
            return table.drop(columns="of them skipped")
        return table.rename(columns={"of them skipped": "skipped"})

    def conclusion(self) -> str:
        """Name the outcomes with lack of fit, or else any that could not be checked."""
        ill_fitting_outcomes = [
            outcome_check.study.model.outcome
            for outcome_check in self.checks
            if outcome_check.lack_of_fit
        ]
        if ill_fitting_outcomes:
            return (
                f"Lack of fit for {format_list(ill_fitting_outcomes, 4)}: add the proposed terms "
                "to missingness= before you plan, or let auto_plan() add them."
            )
        unchecked_outcomes = [
            outcome_check.study.model.outcome
            for outcome_check in self.checks
            if outcome_check.fit.untested and outcome_check.fit.table.empty
        ]
        if unchecked_outcomes:
            names = format_list(unchecked_outcomes, 4)
            return f"The missingness model could not be checked for {names}."
        return "No lack of fit was found in the missingness model of any outcome."


def _shorten_terms(terms: str) -> str:
    """Cut a list of terms to fit a column of a table. The warning on lack of fit has them all."""
    if len(terms) <= _MAX_TERMS_WIDTH:
        return terms or "none"
    return f"{terms[: _MAX_TERMS_WIDTH - 3]}..."


def check(
    model: Models,
    data: pd.DataFrame,
    *,
    id: str | None = None,
    drop_incomplete: bool = False,
    responded: str | None = None,
) -> StudyCheck | StudyChecks:
    """Check stage-one data against the model, without sampling. `draw_plan` does so too.

    If the missingness model does not fit the covariates, the test for MNAR can give a false alarm.
    This function tests for that, and proposes terms that remove the lack of fit. It also checks
    the respondents' residuals against the outcome's family, and warns of values that look like
    missing codes. A censored outcome is not supported.

    Parameters
    ----------
    model : SelectionModel, formula or list of them
        The model of each outcome.
    data : pandas.DataFrame
        The study, with the outcome blank where it is missing.
    id : str, optional
        The column of ids, which is checked for blank and repeated values.
    drop_incomplete : bool, default False
        Leave out, and count, the rows with a missing or infinite covariate.
    responded : str, optional
        As in `draw_plan`.

    Returns
    -------
    StudyCheck or StudyChecks
        Its ``lack_of_fit`` gives the decision, and its ``mended_model`` has the proposed terms.
        With several outcomes, ``of(name)`` gives each outcome's check.

    Notes
    -----
    The missingness model is tested against each omitted covariate, a cubic and a broken line in
    each numeric covariate, and up to 45 pairwise interactions, at a joint level of 5%. Terms are
    proposed by forward selection, in up to eight rounds. The tests are likelihood ratio tests, or
    design-based score tests under a survey. A study of over 20,000 rows is checked on a fixed
    random 20,000. A true MNAR mechanism can also cause lack of fit, and adding the terms then costs
    some power.

    A warning is also given if the covariates alone make over 80% of the missing units certain to be
    missing, since the test cannot use units without similar respondents.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> bm.check(truth.model, data).lack_of_fit
    False
    """
    studies = read_studies(
        build_outcome_models(model),
        data,
        drop_incomplete=drop_incomplete,
        with_ids=id is not None,
        id=id,
        responded=responded,
    )
    study_by_outcome = {study.model.outcome: study for study in studies}
    checks = run_for_each_outcome(
        study_by_outcome, lambda name: check_study(study_by_outcome[name])
    )
    if len(studies) == 1:
        return checks[studies[0].model.outcome]
    notes = merge_outcome_notes({name: result.notes for name, result in checks.items()})
    return StudyChecks(tuple(checks.values()), notes)


def check_study(study: Study, *, uses_family: bool = True) -> StudyCheck:
    """Run every check on one outcome, and warn of what can make the test wrong.

    `uses_family` says whether anything relies on the outcome's family. If nothing does, there are
    no notes on how well it fits.
    """
    fit = check_missingness_model(study)
    residuals = tabulate_residual_checks(study)

    notes = list(study.notes)
    if fit.pvalue < LACK_OF_FIT_LEVEL:
        notes.append(_warn_of_lack_of_fit(study, fit))
    notes += fit.notes
    notes += _check_overlap(study)
    if len(study) > MAX_ROWS:
        text = f"The missingness model was checked on a random {MAX_ROWS:,} rows."
        notes.append(Note(text, Kind.TEST_ONLY))
    notes += map(warn, describe_likely_codes(study).values())
    if uses_family:
        family_notes = [warn_of_better_family(study), describe_residuals(study, residuals)]
        notes += [note for note in family_notes if note]
    return StudyCheck(study, fit, residuals, tuple(notes))


def run_model_checks(study: Study, *, uses_family: bool = True) -> tuple[str, ...]:
    """Run every check on one outcome, and return the notes that the study does not have yet."""
    notes = check_study(study, uses_family=uses_family).notes
    return tuple(note for note in notes if note not in study.notes)


def check_missingness_model(study: Study) -> LackOfFit:
    """Test the missingness model for lack of fit, or return the cached result of that test.

    Respondents who skipped this outcome are left out.
    """
    cached_fits = _LACK_OF_FIT_CACHE.setdefault(study.sample, {})
    key = make_lack_of_fit_key(study)
    if key not in cached_fits:
        among = ~study.skipped if study.skipped.any() else None
        cached_fits[key] = find_lack_of_fit(study, among)
    return cached_fits[key]


def make_lack_of_fit_key(study: Study) -> Hashable:
    """Return all that the test for lack of fit depends on, within one sample."""
    term_names = study.terms.names
    model = study.model
    missing_pattern = study.missing.tobytes()
    return missing_pattern, term_names["lam"], term_names["beta"], model.covariates, model.link


def add_proposed_terms(study: Study) -> Study:
    """Return the study with the terms that the test for lack of fit proposes.

    The search's last round has usually tested the extended model already. That result is cached.
    """
    fit = check_missingness_model(study)
    extended_study = replace(study, model=study.model.with_terms(*fit.proposed))
    if fit.recheck is not None:
        _LACK_OF_FIT_CACHE[study.sample][make_lack_of_fit_key(extended_study)] = fit.recheck
    return extended_study


def describe_likely_codes(study: Study) -> dict[str, str]:
    """Return a sentence for each numeric column with values that look like missing codes."""
    numeric_columns = {study.model.outcome: study.raw, **study.frame.select_dtypes("number")}
    notes = {}
    for name, values in numeric_columns.items():
        n_rows_by_code = find_likely_codes(np.asarray(values))
        if not n_rows_by_code:
            continue
        listed = ", ".join(
            f"{code:g} ({n_rows:,} {'rows' if n_rows > 1 else 'row'})"
            for code, n_rows in n_rows_by_code.items()
        )
        notes[name] = (
            f"{name!r} has values that look like missing codes, but were used as numbers. They are "
            f"{listed}. If they are codes, set them to NaN, or declare them with missing_codes= "
            "when reading the file."
        )
    return notes


def _warn_of_lack_of_fit(study: Study, fit: LackOfFit) -> Note:
    """Warn that the missingness model does not fit, and give the formula that would."""
    formula = study.model.with_terms(*fit.proposed).missingness
    remedy = f"Use missingness={formula!r}." if fit.proposed else "Add terms or merge levels."
    return warn(
        "Lack of fit: the missingness model does not fit the covariates "
        f"({state_pvalue(fit.pvalue)}), which can cause a false alarm. {remedy}",
        kind=Kind.LACK_OF_FIT,
    )


def _fit_missing_probability(study: Study, rows: Integers) -> Floats:
    """Regress being missing on the covariate terms w at these rows, and return Pr(M = 1 | x)."""
    w = study.units.w[:, rows]
    no_terms = w[:0]
    test = make_test(build_binary_sample(study, rows, w, no_terms))
    return study.model.g.probability(test.full.coefficients @ test.terms)


def _check_overlap(study: Study) -> list[str]:
    """Warn if nearly all the missing units have covariates at which nobody responds."""
    rows = study.covariates.select_subset(MAX_ROWS)
    try:
        missing_probability = _fit_missing_probability(study, rows)
    except FitError:
        return []  # The test for lack of fit has failed likewise, and says so.
    share_without_overlap = np.mean(missing_probability[study.missing[rows]] > _CERTAINLY_MISSING)
    if share_without_overlap > _MAX_SHARE_WITHOUT_OVERLAP:
        text = (
            f"No overlap: {share_without_overlap:.0%} of the missing units have no respondents "
            "with similar covariates. The test cannot use them, and the predicted power may be far "
            "too high. If the question did not apply to them, remove them from the study."
        )
        return [warn(text, kind=Kind.TEST_ONLY)]
    return []
