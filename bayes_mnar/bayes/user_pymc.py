"""Handing the selection model to PyMC, and planning from its draws.

The user's model may add effects of groups, such as sites. `from_pymc` turns those into ordinary
terms of the formulas. `user_checks` then checks that the draws describe the data.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, cast, runtime_checkable

import numpy as np
import pandas as pd

from bayes_mnar.bayes.compat import pymc_session
from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import Observations
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.bayes.posterior import Posterior
from bayes_mnar.bayes.results.corrected import CorrectedEstimates
from bayes_mnar.bayes.results.named_draws import UserPosterior, summarise_draws
from bayes_mnar.bayes.results.predictive_checks import PredictiveCheck
from bayes_mnar.bayes.samplers import DEFAULT_CHAINS, DEFAULT_TUNE, SamplerOptions
from bayes_mnar.bayes.samplers.sampling_checks import check_survey_design
from bayes_mnar.bayes.traces import Trace
from bayes_mnar.bayes.user_checks import (
    HOW_TO_HOLD_PSI,
    check_draws_against_data,
    check_psi,
    describe_unused_variables,
)
from bayes_mnar.data.augmented_sample import AugmentedSample
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result
from bayes_mnar.errors import DataError, ModelError, format_list, warn
from bayes_mnar.estimators.imputations import Imputations
from bayes_mnar.frames import as_pandas
from bayes_mnar.model.priors import Priors, read_priors
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.model.whitening import compute_whitener
from bayes_mnar.names import quote_column
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.sampling import (
    HeldPsi,
    Sampling,
    compute_inefficiency,
    spread_held_psi,
)

if TYPE_CHECKING:
    import pymc as pm
    from xarray import Dataset

    from bayes_mnar.bayes.compat import ArvizData

_FORMULA_ARGUMENTS = {
    "beta": "formula",
    "lam": "missingness",
    "spread": "spread",
    "zero": "formula",
}
"""The argument of `SelectionModel` that holds the terms of each parameter that groups can shift."""
_N_DRAWS_UNDER_MAR = 500


@runtime_checkable
class FollowedUpStudy(Protocol):
    """What is needed here of a `FollowUp`, whose class lies in a higher layer."""

    seed: int | None

    def list_columns(self) -> list[str]:
        """Return the names of the columns that a model may use."""

    def read_for_model(self, model: SelectionModel) -> tuple[AugmentedSample, tuple[str, ...]]:
        """Return the augmented sample of the study under this model, and the notes on it."""


@dataclass(frozen=True, eq=False, repr=False)
class PymcPosterior(UserPosterior):
    """Draws of the selection model from your own PyMC model, as `from_pymc` returns them.

    The table has each term's mean, standard deviation and equal-tailed interval.

    Attributes
    ----------
    draws : Draws
        The draws of all runs, such as ``draws.psi`` and ``draws.beta``.
    priors : dict
        The priors that were declared in `from_pymc`.
    diagnostics : pandas.DataFrame
        A row for each run: its ``chains``, the ``steps`` in each, the largest ``r_hat``, the
        smallest bulk or tail ``ess``, the ``divergences``, and ``psi held``, which is True if psi
        was fixed or came from a cut posterior.
    """

    draws: Draws
    priors: Priors
    """Those that the user said the model has. A plan keeps them for `update`."""
    diagnostics: pd.DataFrame
    """A row for each run of the sampler."""
    notes: tuple[str, ...]
    augmented: AugmentedSample | None = None
    """The augmented sample, if the model has seen a follow-up."""
    held_psi: HeldPsi | None = None
    """The values at which a scalar psi was held, if it was."""
    seed: int = 0
    """The default seed of the methods that draw random numbers."""

    @property
    def title(self) -> str:
        """The heading of the printout."""
        title = (
            f"{len(self.draws):,} draws from PyMC: {self.model.description}; {self.model.link} "
            f"missingness model on {self.model.missingness}; {self.draws.n:,} units"
        )
        if self.augmented is not None:
            title += f", {self.augmented.missing.sum():,} recovered"
        return title

    @property
    def sampling(self) -> Sampling:
        """How the draws were made: by Markov chains, perhaps each with psi held at a value."""
        inefficiency = compute_inefficiency(len(self.draws), self.diagnostics["ess"].sum())
        stratified = self.draws.psi if self._is_psi_held else self.draws.psi[:, :0]
        return Sampling(stratified, inefficiency, self.held_psi)

    @property
    def _is_psi_held(self) -> bool:
        return bool(self.diagnostics["psi held"].all())

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return each term's mean, standard deviation and equal-tailed interval.

        The row of a psi that was held at a few quantiles describes the prior that they stand for.
        """
        draws = self.draws
        if self.held_psi is not None and self.held_psi.spread is not None:
            draws = draws.with_values(psi=self.held_psi.spread[:, None])
        return summarise_draws(draws.to_frame(), level)

    def conclusion(self) -> str:
        """Say whether psi was held fixed or sampled, and which data inform it."""
        if self._is_psi_held:
            result = "psi was held at given values, and the other parameters are fitted given each."
        elif self.augmented is not None:
            return self._as_posterior.conclusion()
        else:
            result = (
                "psi was sampled with the other parameters, so its posterior depends on the "
                "outcome's assumed distribution."
            )
        return " ".join([result, *self._list_key_sentences()])

    def _list_key_sentences(self) -> list[str]:
        if not self._is_psi_held:
            if self.augmented is None:
                return [HOW_TO_HOLD_PSI]
            return self._as_posterior._list_key_sentences()
        if self.held_psi is None or self.held_psi.spread is None:
            return []
        return [
            f"The {self.held_psi.n_values} values are read as evenly spaced quantiles of the "
            "prior, and the row for psi describes that prior."
        ]

    def corrected(self, level: float = 0.95, *, robust: bool = True) -> CorrectedEstimates:
        """Estimate the outcome's mean and the regression, as `Posterior.corrected` does.

        The figures under MAR are fitted here, with the package's model and the stated `priors`.
        """
        return self._as_posterior.corrected(level, robust=robust)

    def impute(
        self, count: int = 20, *, seed: int | None = None, data: pd.DataFrame | None = None
    ) -> Imputations:
        """Draw `count` completed data sets, as `Posterior.impute` does."""
        return self._as_posterior.impute(count, seed=seed, data=data)

    def predictive_check(self, replicates: int = 400) -> PredictiveCheck:
        """Run a posterior predictive check, as `Posterior.predictive_check` does."""
        return self._as_posterior.predictive_check(replicates)

    @cached_property
    def _as_posterior(self) -> Posterior:
        """The same draws as a `Posterior`, for the results that rest on the draws alone."""
        options = SamplerOptions(_N_DRAWS_UNDER_MAR, DEFAULT_CHAINS, DEFAULT_TUNE, "auto")
        return Posterior(
            draws=self.draws,
            priors=self.priors,
            psi_from="follow-up" if self._is_psi_held else "all",
            augmented=self.augmented,
            seed=self.seed,
            options=asdict(options),
            diagnostics=self.diagnostics,
            notes=self.notes,
            own_notes=(),
            first_step=None,
        )


class _Rows(NamedTuple):
    """A study as one model reads it, with what any follow-up has recovered."""

    study: Study
    augmented: AugmentedSample | None
    notes: tuple[str, ...]


def _read_rows(
    model: SelectionModel, data: pd.DataFrame | FollowedUpStudy, *, drop_incomplete: bool
) -> _Rows:
    """Read the study's table, or its follow-up, under this model."""
    if not isinstance(data, Result):
        study = read_study(model, data, drop_incomplete=drop_incomplete)
        return _Rows(study, None, study.notes)
    if not isinstance(data, FollowedUpStudy):
        raise DataError(
            f"Expected the study's table or a follow-up, not a {type(data).__name__}. A plan "
            "gives its follow-up through plan.record(answers)."
        )
    augmented, notes = data.read_for_model(require_model(model))
    return _Rows(augmented.study, augmented, notes)


def build_user_pymc_model(
    model: SelectionModel,
    data: pd.DataFrame | FollowedUpStudy,
    priors: Mapping[str, Any] | None,
    *,
    drop_incomplete: bool,
) -> pm.Model:
    """Build the joint model of `models.editable` for these data, for `SelectionModel.to_pymc`."""
    study, augmented, _ = _read_rows(model, data, drop_incomplete=drop_incomplete)
    standard = Standardisation(study)
    prior = JointPrior(standard, read_priors(priors), allow_any_mixture=True)
    if study.survey_design is not None:
        warn(
            "The PyMC model ignores the survey design, and treats the units as independent and "
            f"equally weighted. The design is {study.model.survey!r}. Use this model for planning, "
            "and publish the results of mnar_test() and estimate()."
        )
    with pymc_session():
        from bayes_mnar.bayes.models.editable import build_editable_model

        return build_editable_model(prior, Observations(standard, augmented))


def from_pymc(
    model: SelectionModel,
    data: pd.DataFrame | FollowedUpStudy,
    idata: ArvizData | Dataset | Sequence[ArvizData | Dataset],
    *,
    priors: Mapping[str, Any] | None = None,
    drop_incomplete: bool = False,
) -> PymcPosterior:
    """Read the draws of a PyMC selection model: that of `model.to_pymc`, or your own.

    The draws are checked against the data. Missing variables, wrong shapes and unknown labels are
    refused. So are draws that have a parameter of another family, such as ``nu``, and do not
    reproduce the respondents' spread or tails without it.

    Parameters
    ----------
    model : SelectionModel
        The formulas, the link and the family that the draws belong to.
    data : pandas.DataFrame or FollowUp
        The study, with the outcome blank where it is missing, or its follow-up. A follow-up has
        the plan's covariates, and the other columns of a table that was given to `with_data`.
        `model` may then differ from the plan's in its family and terms, but not in its link.
    idata : ArviZ data, xarray.Dataset, or a list of them
        The result of ``pm.sample``, with ``beta``, ``lam``, ``psi`` and the family's own
        parameters, such as ``sigma``, in the data's units. Coefficients are matched by their
        labels, or else taken in the model's order. Variables such as ``beta_site`` and
        ``lam_site``, labelled with the values of the column ``site``, are effects of those groups
        on the outcome and on being missing. The runs in a list count equally, and each may hold
        psi at one value, through ``pm.do`` or ``pm.Data``. A note names any other variables.
    priors : dict, optional
        The priors of your model, written as for `fit`. They do not change the draws. A plan keeps
        them for `update`, which fits the package's own model, and a sampled psi is compared with
        its prior.
    drop_incomplete : bool, default False
        Leave out, and count, the rows with a missing covariate.

    Returns
    -------
    PymcPosterior
        A source for `robust_design`, `compare_designs`, `required_budget` and `simulate_power`.
        It has the methods `corrected`, `impute` and `predictive_check` of a `Posterior`.

    Warns
    -----
    ConvergenceWarning
        If there is a divergence, an effective sample size below 100, or an R-hat above 1.05 (up to
        1.1 within each of several runs).
    MnarWarning
        In these cases:

        - The draws do not predict who is missing or the respondents' outcomes: a score test has
          p < 0.000001, with errors above 0.15 standard deviations. The usual cause is coefficients
          for centred or scaled columns.
        - Against 100 replicates, the mean absolute residual is off by a factor of 1.1, or the
          share beyond their 99% point by a factor of 2, and by 4 standard deviations.
        - An unused variable is a parameter of another family, or a vector such as random slopes.
        - psi is 0 in every draw, or may be an artefact, as for ``psi_from="all"`` in `fit`.

    Notes
    -----
    ``lam`` and ``psi`` must model being missing, not responding.

    Several columns may have group effects, on ``beta``, ``lam``, ``spread`` or ``zero``. Each such
    column becomes a term of the model, such as ``C(site)``, for which the test then adjusts. Each
    group needs a respondent, so merge tiny groups. Write group-specific slopes as formula terms.

    A joint model mistakes skewness for MNAR. To keep psi at its prior, as `fit` does, hold it at
    evenly spaced quantiles and pass all the runs. With three or more values of a scalar psi, the
    intervals for psi and for the power spread each value over its part of the prior. That is the
    prior in `priors` if the values are its quantiles, and otherwise an interpolation that is
    linear in the normal score. Means and designs use the held values themselves.

    `prior_sensitivity` cannot refit your model. Sample it under each prior, and compare the
    designs.

    Examples
    --------
    >>> import bayes_mnar as bm, pymc as pm  # doctest: +SKIP
    >>> truth = bm.load_scenario("example1")  # doctest: +SKIP
    >>> data, _ = truth.generate(seed=1)  # doctest: +SKIP
    >>> with truth.model.to_pymc(data):  # doctest: +SKIP
    ...     idata = pm.sample()
    >>> bm.robust_design(bm.from_pymc(truth.model, data, idata), c1=0.3)  # doctest: +SKIP
    """
    read_rows = partial(_read_rows, data=data, drop_incomplete=drop_incomplete)
    rows = read_rows(model)
    original = rows.study
    is_follow_up = rows.augmented is not None
    columns = cast(FollowedUpStudy, data).list_columns() if is_follow_up else as_pandas(data)
    columns = [name for name in columns if name != model.outcome]
    trace = Trace.from_idata(idata)
    effects = trace.find_group_effects(columns)
    model_with_groups = _add_group_terms(original, effects)
    if model_with_groups != original.model:
        rows = read_rows(model_with_groups)
    study = rows.study
    standard = Standardisation(study)
    stated_priors = read_priors(priors)
    prior = JointPrior(standard, stated_priors, allow_any_mixture=True)

    values = {}
    for name, parameter in study.terms.parameters.items():
        if name in effects or parameter != original.terms.parameters[name]:
            group_columns = effects.get(name, [])
            values[name] = _absorb_group_effects(trace, original, study, name, group_columns)
        else:
            values[name] = trace.read_parameter(parameter)
    draws = Draws(study.terms, study.covariates, len(study), values, study, is_from_pymc=True)

    diagnostics, convergence_notes = trace.diagnose_convergence(draws.to_frame())
    effect_names = [f"{name}_{column}" for name, groups in effects.items() for column in groups]
    used_names = [*study.terms.parameters, *effect_names]
    group_by_variable = trace.find_unused_group_variables(columns, effects)
    notes = [
        *rows.notes,
        *convergence_notes,
        *check_draws_against_data(draws, trace.list_unused_variables(used_names)),
        *check_psi(draws, prior, trace, rows.augmented),
        *describe_unused_variables(trace, study, used_names, group_by_variable),
    ]
    if is_follow_up:
        notes += check_survey_design(study, rows.augmented)
    if study.model != original.model:
        message = (
            f"The group effects became terms of the model: {study.model.formula}, with missingness "
            f"on {study.model.missingness}. The test adjusts for the missingness model's terms."
        )
        notes.append(Note(message, Kind.CHOICE))
    held_psi = _find_held_psi(draws, prior, trace)
    seed = cast(FollowedUpStudy, data).seed if is_follow_up else None
    return PymcPosterior(
        draws, stated_priors, diagnostics, tuple(notes), rows.augmented, held_psi, seed or 0
    )


def _find_held_psi(draws: Draws, prior: JointPrior, trace: Trace) -> HeldPsi | None:
    """Describe a scalar psi that each run held at one value. For any other psi, return None."""
    if draws.psi.shape[1] > 1 or len(np.unique(draws.psi)) > len(trace.runs):
        return None
    stated = prior.stated.get(0)
    return spread_held_psi(draws.psi[:, 0], None if stated is None else stated.prior)


# Effects of groups.


def _add_group_terms(study: Study, effects: Mapping[str, list[str]]) -> SelectionModel:
    """Return the study's model with a term C(column) wherever groups have effects.

    Groups that differ in both parts would look like MNAR to a test that left them out.
    """
    shiftable = [name for name in _FORMULA_ARGUMENTS if name in study.terms.names]
    new_formulas: dict[str, str] = {}
    for name, columns in effects.items():
        if name not in shiftable:
            raise ModelError(
                f"{name}_{columns[0]} gives each group its own {name}, which a design cannot use. "
                f"Group effects are allowed on {format_list(shiftable)}. For a psi that differs "
                "between groups, use varying_psi()."
            )
        argument = _FORMULA_ARGUMENTS[name]
        for column in columns:
            formula = new_formulas.get(argument, getattr(study.model, argument))
            addition = f"+ C({quote_column(column)})"
            if not _find_group_terms(study, name, column) and addition not in formula:
                new_formulas[argument] = f"{formula} {addition}"
    return study.model.replace(**new_formulas) if new_formulas else study.model


def _find_group_terms(study: Study, parameter: str, column: str) -> list[str]:
    """Return a parameter's indicators of the groups of `column`, such as C(site)[T.a].

    Interactions do not count.
    """
    column_name = rf"`?{re.escape(column)}`?"
    factor = rf"({column_name}|C\({column_name}(,.*)?\))"
    level_without_interaction = r"\[((?!\]:).)*\]"
    pattern = factor + level_without_interaction
    return [term for term in study.terms.names[parameter] if re.fullmatch(pattern, term)]


def _absorb_group_effects(
    trace: Trace, original: Study, study: Study, parameter: str, columns: list[str]
) -> Floats:
    """Return the coefficients whose linear predictor is that of the draws plus the group effects.

    The draws belong to the `original` terms and to the groups of `columns`. Their linear predictor
    is projected onto the terms of `study`, which span it.
    """
    group_terms = {
        term for column in columns for term in _find_group_terms(original, parameter, column)
    }
    coefficients = [trace.read_parameter(original.terms.parameters[parameter], group_terms)]
    # Missing values in a group's column can have cost the new study some rows.
    rows = np.searchsorted(original.positions, study.positions)
    old_terms = [_get_design_matrix(original, parameter)[:, rows]]
    for column in columns:
        codes, levels = pd.factorize(study.frame[column])
        variable = f"{parameter}_{column}"
        coefficients.append(trace.read_group_effects(variable, column, pd.Index(list(levels))))
        old_terms.append(np.equal.outer(np.arange(len(levels)), codes))

    new_terms = _get_design_matrix(study, parameter)
    whitening = compute_whitener(new_terms)
    old_on_whitened = np.vstack(old_terms) @ (whitening @ new_terms).T / len(study)
    return np.hstack(coefficients) @ old_on_whitened @ whitening


def _get_design_matrix(study: Study, parameter: str) -> Floats:
    return study.units.w if parameter == "lam" else study.units.matrices[parameter]
