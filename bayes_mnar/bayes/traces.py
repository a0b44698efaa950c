"""Reading the variables of the user's own PyMC runs, and judging how well their chains mixed.

This serves `from_pymc`. A *run* is the result of one call of `pm.sample`.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.bayes.compat import SAMPLE_DIMS, Mixing, diagnose_mixing
from bayes_mnar.data.study import Study
from bayes_mnar.errors import ConvergenceWarning, ModelError, format_list, warn
from bayes_mnar.model.families import PARAMETERS, Parameter
from bayes_mnar.model.priors import match_term_names
from bayes_mnar.notes import Note
from bayes_mnar.numerics.compiled import Floats

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

# A design averages over the draws, so it asks less of them than an interval would.
_MAX_R_HAT = 1.05
_MIN_ESS = 100
_MAX_RUNS_CREDITED = 4
"""Several runs average their errors out, so the limit on R-hat is eased for up to this many."""
_MIN_DRAWS_TO_DIAGNOSE = 8


@dataclass(frozen=True, eq=False)
class Trace:
    """One or more runs, which count equally."""

    runs: list[Dataset]
    """Each run's variables by chain and draw, with any parameters that it held fixed."""
    divergences: list[int]
    """The number in each run."""

    @classmethod
    def from_idata(cls, idata: object) -> Trace:
        """Read what `pm.sample` returns, its posterior group, or a list of either."""
        results = list(idata) if isinstance(idata, list | tuple) and idata else [idata]
        runs = [_read_run(result) for result in results]
        shapes = {(run.sizes["chain"], run.sizes["draw"]) for run in runs}
        if len(shapes) > 1:
            raise ModelError(
                "The runs differ in size, but are weighted equally. Sample each with the same "
                "chains and draws."
            )
        return cls(runs, [_count_divergences(result) for result in results])

    @property
    def is_psi_held(self) -> bool:
        """Whether psi has learnt nothing from the outcome's model, in every run."""
        return all(map(_is_psi_held, self.runs))

    def find_group_effects(self, columns: Iterable[str]) -> dict[str, list[str]]:
        """Return, by parameter, the columns whose groups have effects on it, such as beta_site."""
        run = self.runs[0]
        effects: dict[str, list[str]] = {}
        for column in columns:
            for name in PARAMETERS:
                variable = run.data_vars.get(f"{name}_{column}")
                # A single number, such as sigma_site, is the spread of the effects.
                if variable is not None and variable.ndim > len(SAMPLE_DIMS):
                    effects.setdefault(name, []).append(column)
        return effects

    def list_unused_variables(self, used_names: Collection[str]) -> list[str]:
        """Return the names of the other sampled variables, without PyMC's transformed ones."""
        names = dict.fromkeys(
            str(name)
            for run in self.runs
            for name, variable in run.data_vars.items()
            if not variable.attrs.get("held")
        )
        return [name for name in names if name not in used_names and not name.endswith("__")]

    def find_unused_group_variables(
        self, columns: Iterable[str], effects: Mapping[str, list[str]]
    ) -> dict[str, str]:
        """Return, by variable, any column that indexes its draws but has no effects."""
        unused_columns = set(columns).difference(*effects.values())
        column_by_variable = {}
        for name in self.list_unused_variables(PARAMETERS):
            for dimension in self._get_variable(name).dims[len(SAMPLE_DIMS) :]:
                if dimension in unused_columns:
                    column_by_variable[name] = str(dimension)
        return column_by_variable

    def may_be_effects(self, name: str, used_names: Collection[str], study: Study) -> bool:
        """Return whether an unused variable is a vector that may move the outcome or the mechanism.

        A part of a parameter is not, nor is a prediction for each respondent or unit. Nor is a
        vector that in every draw is a shifted and rescaled copy of one that was used, as in a
        model that is not centred, or one that holds a spread for each set of groups' effects.
        """
        variable = self._get_variable(name)
        is_part = "[" in name and name.partition("[")[0].removesuffix("_part") in PARAMETERS
        size = math.prod(variable.shape[len(SAMPLE_DIMS) :])
        n_missing = int(study.missing.sum())
        if is_part or size in (1, n_missing) or size >= len(study) - n_missing:
            return False
        n_effect_sets = sum(used.startswith(("beta_", "lam_")) for used in used_names)
        if size == n_effect_sets and bool((variable > 0).all()):
            return False
        run = next(run for run in self.runs if name in run)
        used = [run[used_name] for used_name in used_names if used_name in run]
        return not any(_is_rescaled_copy(variable, other) for other in used)

    def _get_variable(self, name: str) -> DataArray:
        """Return a variable from the first run that has it."""
        return next(run[name] for run in self.runs if name in run)

    def read_parameter(self, parameter: Parameter, optional_terms: Collection[str] = ()) -> Floats:
        """Return a parameter's draws, with its terms in the model's order.

        Any of the `optional_terms` that the draws lack are 0.
        """
        draws = np.vstack([_read_terms(run, parameter, optional_terms) for run in self.runs])
        if parameter.is_positive and (draws <= 0).any():
            raise ModelError(
                f"{parameter.name} must be above 0 in every draw. Do not pass its logarithm."
            )
        return draws[:, 0] if parameter.terms is None else draws

    def read_group_effects(self, name: str, column: str, levels: pd.Index) -> Floats:
        """Return the draws of the effects `name`, of shape (draws, `levels` of the `column`)."""
        draws_by_run = []
        for run in self.runs:
            draws, labels = _read_variable(run, name)
            if labels is None or len(set(labels)) < len(labels):
                raise ModelError(
                    f"{name} needs a distinct label for each group. Give it dims={column!r}, with "
                    "each value of that column once in the model's coords."
                )
            # A level that matches no label may still match one as text.
            by_value = pd.Index(labels).get_indexer(levels)
            by_text = pd.Index(map(str, labels)).get_indexer(levels.map(str))
            positions = np.where(by_value < 0, by_text, by_value)
            if (positions < 0).any():
                raise ModelError(
                    f"{name} has no effect for the groups {format_list(levels[positions < 0])} of "
                    f"{column!r}. Its labels are {format_list(labels)}: use the column's own "
                    "values as coords."
                )
            draws_by_run.append(draws[:, positions])
        return np.vstack(draws_by_run)

    def diagnose_convergence(self, sample: pd.DataFrame) -> tuple[pd.DataFrame, list[Note]]:
        """Return each run's diagnostics, and a warning of any fault.

        `sample` has the draws of all the runs in order, with a column for each term.
        """
        n_chains = self.runs[0].sizes["chain"]
        n_draws = self.runs[0].sizes["draw"]
        chains_by_run = sample.to_numpy().reshape(len(self.runs), n_chains, n_draws, -1)
        rows = []
        for run, chains, n_divergences in zip(
            self.runs, chains_by_run, self.divergences, strict=True
        ):
            is_moving = np.ptp(chains, axis=(0, 1)) > 0
            mixing = Mixing(r_hat=np.nan, ess=np.nan)
            if is_moving.any() and n_draws >= _MIN_DRAWS_TO_DIAGNOSE:
                mixing = diagnose_mixing(chains[..., is_moving])
            rows.append((n_chains, n_draws, *mixing, n_divergences, _is_psi_held(run)))
        columns = ["chains", "steps", "r_hat", "ess", "divergences", "psi held"]
        table = pd.DataFrame(rows, columns=columns).rename_axis("run")
        return table, _warn_of_faults(table)


def _is_rescaled_copy(first: DataArray, second: DataArray) -> bool:
    """Return whether two vectors of three or more numbers are perfectly correlated in each draw."""
    if first.shape != second.shape or first.ndim != len(SAMPLE_DIMS) + 1 or first.shape[-1] < 3:
        return False
    vectors = np.array([first, second], dtype=float)
    vectors -= vectors.mean(axis=-1, keepdims=True)
    vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300
    correlations = np.sum(vectors[0] * vectors[1], axis=-1)
    return bool((np.abs(correlations) > 1 - 1e-6).all())


def _warn_of_faults(diagnostics: pd.DataFrame) -> list[Note]:
    """Warn of a high R-hat in any run, a low total effective sample size, or divergences."""
    r_hat = diagnostics["r_hat"].max(skipna=False)
    ess = diagnostics["ess"].sum(skipna=False)
    n_divergences = diagnostics["divergences"].sum()
    max_r_hat = 1 + (_MAX_R_HAT - 1) * min(len(diagnostics), _MAX_RUNS_CREDITED) ** 0.5
    faults = []
    if np.isnan(r_hat):
        faults.append("they are too short to diagnose, or never moved")
    if r_hat > max_r_hat:
        faults.append(f"R-hat is {r_hat:.3f} (above {max_r_hat:.3g})")
    if ess < _MIN_ESS:
        faults.append(f"the effective sample size is {ess:,.0f} (below {_MIN_ESS})")
    if n_divergences == 1:
        faults.append("there was 1 divergence")
    elif n_divergences:
        faults.append(f"there were {n_divergences:,} divergences")
    if not faults:
        return []
    message = (
        f"The chains may not have converged: {', and '.join(faults)}. "
        "Sample again with more draws and tuning, or a higher target_accept."
    )
    return [warn(message, ConvergenceWarning)]


def _read_run(idata: object) -> Dataset:
    """Return one run's posterior group, with chain and draw as its first dimensions.

    Parameters and effects that the model held as constant data are repeated for every draw, and
    get the attribute "held".
    """
    import xarray

    posterior = _as_dataset(getattr(idata, "posterior", idata))
    if not isinstance(posterior, xarray.Dataset) or not set(SAMPLE_DIMS) <= set(posterior.dims):
        raise ModelError(
            f"This {type(idata).__name__} holds no posterior draws by chain and draw. Pass the "
            "result of pm.sample(). For predictive draws of the outcome, use from_predictive()."
        )
    sample_sizes = {name: posterior.sizes[name] for name in SAMPLE_DIMS}
    constant_data = _as_dataset(getattr(idata, "constant_data", None))
    for name, constant in getattr(constant_data, "data_vars", {}).items():
        is_parameter_or_effect = name in PARAMETERS or name.partition("_")[0] in PARAMETERS
        if name not in posterior and is_parameter_or_effect:
            repeated = constant.expand_dims(sample_sizes).assign_attrs(held=True)
            posterior = posterior.assign({name: repeated})
    return posterior.transpose(*SAMPLE_DIMS, ...)


def _as_dataset(group: object) -> Dataset | object:
    """Convert a group of ArviZ 1, which is a DataTree, to a dataset. Anything else is kept."""
    import xarray

    return group.to_dataset() if isinstance(group, xarray.DataTree) else group


def _count_divergences(idata: object) -> int:
    statistics = getattr(idata, "sample_stats", {})
    return int(statistics["diverging"].sum()) if "diverging" in statistics else 0


def _is_psi_held(run: Dataset) -> bool:
    """Return whether the run is a cut posterior, or has the same psi in every draw."""
    if run.attrs.get("psi_from") == "follow-up":
        return True
    return not np.ptp(_read_variable(run, "psi").draws, axis=0).any()


def _read_terms(run: Dataset, parameter: Parameter, optional_terms: Collection[str]) -> Floats:
    """Return one run's draws of a parameter, of shape (draws, the model's terms).

    Columns are matched by their labels. Without labels that are text, they are taken in the
    model's order: all the terms, or all but the `optional_terms`.
    """
    name, terms = parameter.name, parameter.labels
    draws, labels = _read_variable(run, name)
    n_draws, n_columns = draws.shape
    required_terms = [term for term in terms if term not in optional_terms]
    if labels is None or not all(isinstance(label, str) for label in labels):
        labels = list(terms if n_columns == len(terms) else required_terms)
        if n_columns != len(labels):
            raise ModelError(
                f"{name} has {n_columns} number(s) in each draw, but the model needs "
                f"{len(labels)}: {format_list(labels, 30)}. Check the formulas."
            )
    if len(set(labels)) < len(labels):
        raise ModelError(f"The labels of {name} repeat: {format_list(labels)}. Name each once.")

    draws_by_term = match_term_names(name, dict(zip(labels, draws.T, strict=True)), terms)
    absent_terms = [term for term in required_terms if term not in draws_by_term]
    if absent_terms:
        raise ModelError(
            f"The draws of {name} lack the terms {format_list(absent_terms)}. Add them to the PyMC "
            "model, or remove them from the formulas."
        )
    return np.column_stack([draws_by_term.get(term, np.zeros(n_draws)) for term in terms])


class _Variable(NamedTuple):
    """One variable of one run."""

    draws: Floats
    """A row for each draw of each chain."""
    labels: list[Hashable] | None
    """The labels of the columns, if the user gave any."""


def _read_variable(run: Dataset, name: str) -> _Variable:
    """Check that a variable is a finite number or vector in each draw, and return it."""
    if name not in run.data_vars:
        variables = format_list(map(str, run.data_vars), 12)
        raise ModelError(
            f"The draws have no variable {name!r}, only {variables}. Give it that name in the PyMC "
            f"model, as with pm.Deterministic({name!r}, ...), in the data's own units."
        )
    variable = run[name]
    if variable.dims[: len(SAMPLE_DIMS)] != SAMPLE_DIMS or variable.ndim > len(SAMPLE_DIMS) + 1:
        raise ModelError(
            f"{name} has the dimensions {format_list(variable.dims)}, but needs chain, draw and at "
            "most one more. Write slopes that differ by group as terms of the formula, as in "
            "x:C(site)."
        )
    draws = variable.to_numpy().astype(float).reshape(run.sizes["chain"] * run.sizes["draw"], -1)
    if not np.isfinite(draws).all():
        raise ModelError(f"Some draws of {name} are missing or infinite. Sample again.")

    last_dim = variable.dims[-1]
    is_numbered_by_pymc = last_dim == f"{name}_dim_0"  # As is a variable that has no dims.
    if last_dim in SAMPLE_DIMS or last_dim not in run.coords or is_numbered_by_pymc:
        return _Variable(draws, None)
    return _Variable(draws, run[last_dim].to_numpy().tolist())
