"""Handing the selection model to PyMC, and planning from its draws.

The user's model may add effects of groups, such as sites. `from_pymc` turns those into ordinary
terms of the formulas, and then checks that the draws describe the data.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.bayes.compat import pymc_session
from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.bayes.results.named_draws import UserPosterior
from bayes_mnar.bayes.traces import Trace
from bayes_mnar.data.residuals import describe_influential_departure
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.data.study import Study
from bayes_mnar.errors import ModelError, format_list, warn
from bayes_mnar.frames import as_pandas
from bayes_mnar.model.priors import Priors, read_priors
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.terms import Units
from bayes_mnar.model.whitening import compute_whitener
from bayes_mnar.names import quote_column
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import Draws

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
_HOW_TO_HOLD_PSI = (
    "To keep psi at its prior, sample pm.do(model, {'psi': [value]}) for several values from the "
    "prior, and pass the list of results to from_pymc."
)
_N_DRAWS_FOR_FIT_CHECK = 20
_MAX_ROWS_FOR_FIT_CHECK = 5000
_MISFIT_LEVEL = 1e-6
_MIN_MISFIT = 0.15
"""The root mean square of the systematic errors that matters, in standard deviations."""
_N_PRIOR_DRAWS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class PymcPosterior(UserPosterior):
    """Draws of the selection model's parameters from the user's own PyMC model."""

    draws: Draws
    priors: Priors
    """Those that the user said the model has. A plan keeps them for `update`."""
    diagnostics: pd.DataFrame
    """A row for each run of the sampler."""
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        """The heading of the printout."""
        return (
            f"{len(self.draws):,} draws from PyMC: {self.model.description}; {self.model.link} "
            f"missingness on {self.model.missingness}; {self.draws.n:,} units"
        )

    def conclusion(self) -> str:
        """Say whether psi was held fixed or sampled."""
        if self.diagnostics["psi held"].all():
            return "psi was held at given values, and the other parameters are fitted given each."
        return (
            "psi was sampled with the other parameters, so stage one has informed it through the "
            f"assumed shape of the outcome. {_HOW_TO_HOLD_PSI}"
        )


def build_user_pymc_model(
    model: SelectionModel,
    data: pd.DataFrame,
    priors: Mapping[str, Any] | None,
    *,
    drop_incomplete: bool,
) -> pm.Model:
    """Build the joint model of `models.editable` for these data, for `SelectionModel.to_pymc`."""
    study = read_study(model, data, drop_incomplete=drop_incomplete)
    prior = JointPrior(Standardisation(study), read_priors(priors), allow_any_mixture=True)
    if study.survey_design is not None:
        warn(
            f"The PyMC model takes the units as independent and equal, and ignores {model.survey!r}"
            ". It serves for planning. Publish the results of mnar_test and estimate."
        )
    with pymc_session():
        from bayes_mnar.bayes.models.editable import build_editable_model

        return build_editable_model(prior)


def from_pymc(
    model: SelectionModel,
    data: pd.DataFrame,
    idata: ArvizData | Dataset | Sequence[ArvizData | Dataset],
    *,
    priors: Mapping[str, Any] | None = None,
    drop_incomplete: bool = False,
) -> PymcPosterior:
    """Plan from the draws of a PyMC selection model: that of `model.to_pymc`, or your own.

    Parameters
    ----------
    model : SelectionModel
        The formulas, the link and the family that the draws belong to.
    data : pandas.DataFrame
        The study, with the outcome blank where it is missing.
    idata : ArviZ data, xarray.Dataset, or a list of them
        The result of ``pm.sample``, with ``beta``, ``lam``, ``psi`` and the family's own
        parameters, such as ``sigma``, in the data's units. Coefficients are matched by their
        labels, or else taken in the model's order. Variables such as ``beta_site`` and
        ``lam_site``, labelled with the values of the column ``site``, are effects of those groups
        on the outcome and on being missing. The runs in a list count equally, and each may hold
        psi at one value, through ``pm.do`` or ``pm.Data``.
    priors : dict, optional
        The priors that the model has, as for `fit`. They do not change the draws. A plan keeps
        them for `update`, and a sampled psi is checked against its own.
    drop_incomplete : bool, default False
        Leave out, and count, the rows with a missing covariate.

    Returns
    -------
    PymcPosterior
        A source for `robust_design`, `compare_designs`, `required_budget` and `simulate_power`.

    Examples
    --------
    >>> import bayes_mnar as bm, pymc as pm  # doctest: +SKIP
    >>> truth = bm.load_scenario("example1")  # doctest: +SKIP
    >>> data, _ = truth.generate(seed=1)  # doctest: +SKIP
    >>> with truth.model.to_pymc(data):  # doctest: +SKIP
    ...     idata = pm.sample()
    >>> bm.robust_design(bm.from_pymc(truth.model, data, idata), c1=0.3)  # doctest: +SKIP
    """
    data = as_pandas(data)
    original = read_study(model, data, drop_incomplete=drop_incomplete)
    trace = Trace.from_idata(idata)
    effects = trace.find_group_effects([name for name in data.columns if name != model.outcome])
    study = _add_group_terms(original, data, effects, drop_incomplete=drop_incomplete)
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
    draws = Draws(study.terms, study.covariates, len(study), values, study)

    diagnostics, convergence_notes = trace.diagnose_convergence(draws.to_frame())
    notes = [
        *study.notes,
        *convergence_notes,
        *_check_fit_to_stage_one(draws, study),
        *_check_psi(draws, prior, trace),
        *_warn_of_unused_variables(trace.find_unused_group_variables(data.columns, effects)),
    ]
    if study.model != original.model:
        message = (
            f"The groups with effects became terms of the model: {study.model.formula}, with "
            f"missingness on {study.model.missingness}. The test adjusts for the latter."
        )
        notes.append(Note(message, Kind.CHOICE))
    return PymcPosterior(draws, stated_priors, diagnostics, tuple(notes))


# Effects of groups.


def _add_group_terms(
    study: Study, data: pd.DataFrame, effects: Mapping[str, list[str]], *, drop_incomplete: bool
) -> Study:
    """Return the study under a model that has a term C(column) wherever groups have effects.

    Groups that differ in both parts would look like MNAR to a test that left them out.
    """
    shiftable = [name for name in _FORMULA_ARGUMENTS if name in study.terms.names]
    new_formulas: dict[str, str] = {}
    for name, columns in effects.items():
        if name not in shiftable:
            raise ModelError(
                f"{name}_{columns[0]} gives each group its own {name}, which a design cannot use. "
                f"Groups may shift {format_list(shiftable)}. For a psi that differs between "
                "groups, see varying_psi."
            )
        argument = _FORMULA_ARGUMENTS[name]
        for column in columns:
            formula = new_formulas.get(argument, getattr(study.model, argument))
            addition = f"+ C({quote_column(column)})"
            if not _find_group_terms(study, name, column) and addition not in formula:
                new_formulas[argument] = f"{formula} {addition}"
    if not new_formulas:
        return study
    return read_study(study.model.replace(**new_formulas), data, drop_incomplete=drop_incomplete)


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


def _warn_of_unused_variables(variable_by_column: Mapping[str, str]) -> list[Note]:
    """Warn of variables that differ between groups, but are not named as their effects."""
    if not variable_by_column:
        return []
    example = next(iter(variable_by_column))
    message = (
        f"The variables {format_list(variable_by_column.values())} differ by "
        f"{format_list(variable_by_column)}, but were not used. Name the effects of those groups "
        f"beta_{example} in the outcome and lam_{example} in the mechanism."
    )
    return [warn(message)]


# Checks of the draws.


def _check_fit_to_stage_one(draws: Draws, study: Study) -> list[Note]:
    """Warn if the draws do not predict stage one, as when they are in other units."""
    rows = study.covariates.select_subset(_MAX_ROWS_FOR_FIT_CHECK)
    units = study.units.take(rows)
    is_missing = study.missing[rows]
    is_respondent = ~is_missing
    predicted = _predict_stage_one(draws.take(draws.space_evenly(_N_DRAWS_FOR_FIT_CHECK)), units)

    failures = []
    probability = predicted.missing_probability
    if _has_systematic_errors(units.w, is_missing - probability, probability * (1 - probability)):
        failures.append("who is missing")
    errors = (study.y[rows] - predicted.mean)[is_respondent]
    if _has_systematic_errors(units.x[:, is_respondent], errors, predicted.variance[is_respondent]):
        failures.append("the respondents' outcomes")
    if not failures:
        return []
    message = (
        f"The draws do not predict {' or '.join(failures)}, so a design from them would mislead. "
        "Check that they come from these data, that the coefficients are in the data's own units "
        "(not for centred or scaled columns), and that lam and psi describe being missing, not "
        "responding."
    )
    return [warn(message)]


class _StageOnePrediction(NamedTuple):
    """For each unit: P(M = 1 | x), and the mean and the variance of y given x and M = 0."""

    missing_probability: Floats
    mean: Floats
    variance: Floats


def _predict_stage_one(draws: Draws, units: Units) -> _StageOnePrediction:
    """Compute each unit's prediction under each draw by quadrature, and average over the draws."""
    n_draws = len(draws)
    missing_probability, mean, variance = np.zeros((3, len(units)))
    with np.errstate(all="ignore"):
        for _, nodes in draws.nodes(units, rough=True):
            y = nodes.outcome.y
            responding_at_nodes = 1 - draws.model.g.probability(nodes.eta) + 1e-100
            response_probability = nodes.mean(responding_at_nodes)
            draw_mean = nodes.mean(responding_at_nodes * y) / response_probability
            squared_errors = (y - draw_mean[:, None]) ** 2
            draw_variance = nodes.mean(responding_at_nodes * squared_errors) / response_probability
            missing_probability += (1 - response_probability).sum(axis=0) / n_draws
            mean += draw_mean.sum(axis=0) / n_draws
            variance += draw_variance.sum(axis=0) / n_draws
    return _StageOnePrediction(missing_probability, mean, variance)


def _has_systematic_errors(terms: Floats, errors: Floats, variance: Floats) -> bool:
    """Return whether a score test finds that the errors follow the terms, clearly and by much.

    `terms` has the shape (terms, units). The statistic is the sum of squares that the weighted
    terms explain in the standardised errors, which is chi-squared if the model holds.
    """
    if not np.isfinite(errors + variance).all():
        return True
    sd = np.sqrt(np.maximum(variance, 1e-12 * np.mean(errors**2)))
    weighted_terms = (terms * sd).T
    weighted_terms = weighted_terms / (np.linalg.norm(weighted_terms, axis=0) + 1e-300)
    coefficients, *_ = np.linalg.lstsq(weighted_terms, errors / sd)
    statistic = float(np.sum((weighted_terms @ coefficients) ** 2))
    pvalue = special.chdtrc(len(terms), statistic)
    return pvalue < _MISFIT_LEVEL and statistic > _MIN_MISFIT**2 * len(errors)


def _check_psi(draws: Draws, prior: JointPrior, trace: Trace) -> list[Note]:
    """Warn if psi is always 0, or if it was sampled and has learnt from the outcome's shape."""
    if not draws.psi.any():
        message = (
            f"psi is 0 in every draw, which is MAR, so no design has power. {_HOW_TO_HOLD_PSI}"
        )
        return [warn(message)]
    if trace.is_psi_held:
        return []
    prior_psi = prior.draw_psi(_N_PRIOR_DRAWS, np.random.default_rng(0))
    low, prior_median, high = np.quantile(prior_psi, special.ndtr([-1, 0, 1]), axis=0)
    prior_sd = np.maximum((high - low) / 2, 1e-100)
    departure = describe_influential_departure(
        prior.standard.study, (draws.psi - prior_median) / prior_sd
    )
    if not departure:
        return []
    message = (
        f"The draws of psi lie far from its prior, and {departure}. A joint model takes any such "
        f"shape for MNAR, so this psi may be an artefact. {_HOW_TO_HOLD_PSI} If the model's prior "
        "is not the default, state it in priors=."
    )
    return [warn(message)]
