"""`to_pymc` and `from_pymc`: handing the selection model to PyMC, and planning from its draws."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.bayes.compat import pymc_session
from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.bayes.results import named_draws as labelled
from bayes_mnar.bayes.traces import Trace
from bayes_mnar.data.residuals import learnt_from_shape
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.data.study import Study
from bayes_mnar.errors import ModelError, format_list, warn
from bayes_mnar.frames import as_pandas
from bayes_mnar.model.basis import whitener
from bayes_mnar.model.priors import Priors, read_priors
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.names import quote_column
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import Draws

_FORMULAS = {"beta": "formula", "lam": "missingness", "spread": "spread", "zero": "formula"}
"""The argument of `SelectionModel` that holds the terms of each parameter that groups can shift."""
_HOLD_PSI = (
    "To keep psi at its prior, sample pm.do(model, {'psi': [value]}) for several values from the "
    "prior, and pass the list of results to from_pymc."
)
_UNLIKELY, _FAR = 1e-6, 0.15


def to_pymc(model: SelectionModel, data: pd.DataFrame, priors: Any, drop_incomplete: bool) -> Any:
    """See `SelectionModel.to_pymc`."""
    study = read_study(model, data, drop_incomplete=drop_incomplete)
    prior = JointPrior(Standardisation(study), read_priors(priors), in_pymc=True)
    if study.survey_design is not None:
        warn(
            f"The PyMC model takes the units as independent and equal, and ignores {model.survey!r}"
            ". It serves for planning. Publish the results of mnar_test and estimate."
        )
    with pymc_session():
        from bayes_mnar.bayes.models.editable import editable_model

        return editable_model(prior)


@dataclass(frozen=True, eq=False, repr=False)
class PymcPosterior(labelled.OwnPosterior):
    """Draws of the selection model's parameters from the user's own PyMC model."""

    draws: Draws
    priors: Priors
    """Those that the user said the model has. A plan keeps them for `update`."""
    diagnostics: pd.DataFrame
    """A row for each run of the sampler."""
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        return (
            f"{len(self.draws):,} draws from PyMC: {self.model.description}; {self.model.link} "
            f"missingness on {self.model.missingness}; {self.draws.n:,} units"
        )

    def conclusion(self) -> str:
        if self.diagnostics["psi held"].all():
            return "psi was held at given values, and the other parameters are fitted given each."
        return (
            "psi was sampled with the other parameters, so stage one has informed it through the "
            f"assumed shape of the outcome. {_HOLD_PSI}"
        )


def from_pymc(
    model: SelectionModel,
    data: pd.DataFrame,
    idata: Any,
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
    given, trace = (
        read_study(model, data := as_pandas(data), drop_incomplete=drop_incomplete),
        Trace.of(idata),
    )
    effects = trace.effects([name for name in data.columns if name != model.outcome])
    study = _with_groups(given, data, effects, drop_incomplete=drop_incomplete)
    prior = JointPrior(Standardisation(study), stated := read_priors(priors), in_pymc=True)
    values = {
        name: _with_effects(trace, given, study, name, effects.get(name, []))
        if name in effects or parameter != given.terms.parameters[name]
        else trace.parameter(parameter)
        for name, parameter in study.terms.parameters.items()
    }
    draws = Draws(study.terms, study.covariates, len(study), values, study)
    diagnostics, of_chains = trace.convergence(draws.to_frame())
    notes = [*study.notes, *of_chains, *_fit_notes(draws, study), *_psi_notes(draws, prior, trace)]
    if unused := trace.by_group(data.columns, effects):
        text = (
            f"The variables {format_list(unused.values())} differ by {format_list(unused)}, but were not "
            f"used. Name the effects of those groups beta_{next(iter(unused))} in the outcome and "
            f"lam_{next(iter(unused))} in the mechanism."
        )
        notes.append(warn(text))
    if study.model != given.model:
        text = (
            f"The groups with effects became terms of the model: {study.model.formula}, with "
            f"missingness on {study.model.missingness}. The test adjusts for the latter."
        )
        notes.append(Note(text, Kind.CHOICE))
    return PymcPosterior(draws, stated, diagnostics, tuple(notes))


def _terms_of(study: Study, name: str) -> Floats:
    return study.units.w if name == "lam" else study.units.matrices[name]


def _group_terms(study: Study, name: str, column: str) -> list[str]:
    """The terms of a parameter that tell the groups of `column` apart, and do nothing else."""
    own = rf"`?{re.escape(column)}`?"
    pattern = rf"({own}|C\({own}(,.*)?\))\[((?!\]:).)*\]"
    return [term for term in study.terms.names[name] if re.fullmatch(pattern, term)]


def _with_groups(
    study: Study, data: pd.DataFrame, effects: Mapping[str, list[str]], drop_incomplete: bool
) -> Study:
    """The study under a model that has the groups wherever they have effects.

    Groups that differ in both parts would look like MNAR to a test that left them out.
    """
    changes: dict[str, str] = {}
    for name, columns in effects.items():
        if name not in _FORMULAS or name not in study.terms.names:
            raise ModelError(
                f"{name}_{columns[0]} gives each group its own {name}, which a design cannot use. "
                f"Groups may shift {format_list(n for n in _FORMULAS if n in study.terms.names)}. For "
                "a psi that differs between groups, see varying_psi."
            )
        argument = _FORMULAS[name]
        for column in columns:
            text, term = (
                changes.get(argument, getattr(study.model, argument)),
                f"C({quote_column(column)})",
            )
            if not _group_terms(study, name, column) and f"+ {term}" not in text:
                changes[argument] = f"{text} + {term}"
    return (
        read_study(study.model.replace(**changes), data, drop_incomplete=drop_incomplete)
        if changes
        else study
    )


def _with_effects(
    trace: Trace, given: Study, study: Study, name: str, columns: list[str]
) -> Floats:
    """The coefficients whose linear predictor is that of the draws plus the groups' effects."""
    of_groups = {term for column in columns for term in _group_terms(given, name, column)}
    draws = [trace.parameter(given.terms.parameters[name], may_lack=of_groups)]
    # A gap in a group's column can have cost the new study some rows.
    rows = np.searchsorted(given.positions, study.positions)
    old = [_terms_of(given, name)[:, rows]]
    for column in columns:
        codes, levels = pd.factorize(study.frame[column])
        draws.append(trace.by_level(f"{name}_{column}", column, pd.Index(list(levels))))
        old.append(np.equal.outer(np.arange(len(levels)), codes))
    terms = _terms_of(study, name)
    whitening = whitener(terms)
    return np.hstack(draws) @ (np.vstack(old) @ (whitening @ terms).T / len(study)) @ whitening


def _fit_notes(draws: Draws, study: Study) -> list[Note]:
    """Warn if the draws do not predict stage one, as when they are in other units."""
    some, rows = draws.take(draws.spaced(20)), study.covariates.subset(5000)
    units, known = study.units.take(rows), ~study.missing[rows]
    chance, mean, variance = np.zeros((3, len(rows)))
    with np.errstate(all="ignore"):
        for _, nodes in some.nodes(units, rough=True):
            y, stays = nodes.outcome.y, 1 - study.model.g.probability(nodes.eta) + 1e-100
            total = nodes.mean(stays)
            own = nodes.mean(stays * y) / total
            chance += (1 - total).sum(axis=0) / len(some)
            mean += own.sum(axis=0) / len(some)
            variance += (nodes.mean(stays * (y - own[:, None]) ** 2) / total).sum(0) / len(some)
    errors = (study.y[rows] - mean)[known]
    parts = {
        "who is missing": (units.w, ~known - chance, chance * (1 - chance)),
        "the respondents' outcomes": (units.x[:, known], errors, variance[known]),
    }
    if not (wrong := [what for what, part in parts.items() if _is_off(*part)]):
        return []
    text = (
        f"The draws do not predict {' or '.join(wrong)}, so a design from them would mislead. "
        "Check that they come from these data, that the coefficients are in the data's own units "
        "(not for centred or scaled columns), and that lam and psi describe being missing, not "
        "responding."
    )
    return [warn(text)]


def _is_off(terms: Floats, errors: Floats, variance: Floats) -> bool:
    """Whether a score test finds the errors to follow the terms, clearly and by much."""
    if not np.isfinite(errors + variance).all():
        return True
    spread = np.sqrt(np.maximum(variance, 1e-12 * np.mean(errors**2)))
    weighted, scores = (terms * spread).T, errors / spread
    weighted = weighted / (np.linalg.norm(weighted, axis=0) + 1e-300)
    statistic = float(np.sum((weighted @ np.linalg.lstsq(weighted, scores)[0]) ** 2))
    return special.chdtrc(len(terms), statistic) < _UNLIKELY and statistic > _FAR**2 * len(errors)


def _psi_notes(draws: Draws, prior: JointPrior, trace: Trace) -> list[Note]:
    if not draws.psi.any():
        text = f"psi is 0 in every draw, which is MAR, so no design has power. {_HOLD_PSI}"
        return [warn(text)]
    if trace.holds_psi:
        return []
    believed = prior.standard.natural(prior.values(prior.draw_psi(1000, np.random.default_rng(0))))
    low, middle, high = np.quantile(believed, special.ndtr([-1, 0, 1]), axis=0)
    moved = (draws.psi - middle) / np.maximum((high - low) / 2, 1e-100)
    if not (shape := learnt_from_shape(prior.standard.study, moved)):
        return []
    text = (
        f"The draws of psi lie far from its prior, and {shape}. A joint model takes any such shape "
        f"for MNAR, so this psi may be an artefact. {_HOLD_PSI} If the model's prior is not the "
        "default, state it in priors=."
    )
    return [warn(text)]
