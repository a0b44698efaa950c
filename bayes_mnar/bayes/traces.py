"""Reading the variables of the user's own PyMC runs, and how well their chains mixed."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.bayes import compat
from bayes_mnar.errors import ConvergenceWarning, ModelError, format_list, warn
from bayes_mnar.model.families import PARAMETERS, Parameter
from bayes_mnar.model.priors import by_term
from bayes_mnar.notes import Note
from bayes_mnar.numerics.compiled import Floats

MOST_R_HAT, LEAST_ESS = 1.05, 100
"""A design averages over the draws, so it asks less of them than an interval would."""
_SAMPLE = ("chain", "draw")


@dataclass(frozen=True, eq=False)
class Trace:
    """For each run: its variables by chain and draw, those held fixed too, and its divergences."""

    runs: list[Any]
    divergences: list[int]

    @classmethod
    def of(cls, idata: Any) -> "Trace":
        """From what `pm.sample` returns, its posterior group, or a list of either."""
        given = list(idata) if isinstance(idata, list | tuple) and idata else [idata]
        runs = [_variables(one) for one in given]
        if len({tuple(run.sizes[name] for name in _SAMPLE) for run in runs}) > 1:
            raise ModelError("The runs count equally, so give each the same chains and draws.")
        statistics = [getattr(one, "sample_stats", {}) for one in given]
        return cls(runs, [int(s["diverging"].sum()) if "diverging" in s else 0 for s in statistics])

    @property
    def holds_psi(self) -> bool:
        """Whether psi has learnt nothing from the outcome's model."""
        return all(map(_holds_psi, self.runs))

    def effects(self, columns: Iterable[Any]) -> dict[str, list[str]]:
        """By parameter, the columns whose groups have effects on it."""
        first, found = self.runs[0], dict[str, list[str]]()
        # `Posterior.idata` has variables such as beta_score, which are no effects.
        for column in () if "psi_from" in first.attrs else columns:
            for name in PARAMETERS:
                variable = first.data_vars.get(f"{name}_{column}")
                # A single number, such as sigma_site, is the spread of the effects.
                if variable is not None and variable.ndim > len(_SAMPLE):
                    found.setdefault(name, []).append(column)
        return found

    def by_group(self, columns: Iterable[Any], effects: Mapping[str, list[str]]) -> dict[str, str]:
        """A variable for each column that is a dimension of the draws, but has no effects."""
        unused = set(columns) - {column for used in effects.values() for column in used}
        variables = self.runs[0].data_vars.items()
        return {
            dimension: name
            for name, variable in variables
            for dimension in variable.dims[len(_SAMPLE) :]
            if dimension in unused and name not in PARAMETERS and not variable.attrs.get("held")
        }

    def parameter(self, parameter: Parameter, may_lack: Collection[str] = ()) -> Floats:
        """A parameter's draws in the model's order. The terms that it `may_lack` are then 0."""
        name, terms = parameter.name, parameter.labels
        parts = []
        for run in self.runs:
            values, labels = _read(run, name)
            if labels is None or not all(isinstance(label, str) for label in labels):
                labels = [t for t in terms if values.shape[1] == len(terms) or t not in may_lack]
                if values.shape[1] != len(labels):
                    raise ModelError(
                        f"{name} has {values.shape[1]} number(s) in each draw, but the model needs "
                        f"{len(labels)}: {format_list(labels, 30)}. Check the formulas."
                    )
            if len(set(labels)) < len(labels):
                raise ModelError(
                    f"The labels of {name} repeat: {format_list(labels)}. Name each once."
                )
            named = by_term(name, dict(zip(labels, values.T, strict=True)), terms)
            if absent := [term for term in terms if term not in named and term not in may_lack]:
                raise ModelError(
                    f"The draws of {name} lack the terms {format_list(absent)}. Add them to the PyMC "
                    "model, or remove them from the formulas."
                )
            parts.append(np.column_stack([named.get(t, np.zeros(len(values))) for t in terms]))
        found = np.vstack(parts)
        if parameter.positive and (found <= 0).any():
            raise ModelError(f"{name} must be above 0 in every draw. Give it, not its logarithm.")
        return found[:, 0] if parameter.terms is None else found

    def by_level(self, name: str, column: str, levels: pd.Index) -> Floats:
        """The draws of the effects `name`, with a column for each of `levels`."""
        parts = []
        for run in self.runs:
            values, labels = _read(run, name)
            if labels is None or len(set(labels)) < len(labels):
                raise ModelError(
                    f"{name} does not say which effect is whose. Give it dims={column!r}, with "
                    f"each value of that column once in the model's coords."
                )
            at = pd.Index(labels).get_indexer(levels)
            at = np.where(at < 0, pd.Index(map(str, labels)).get_indexer(levels.map(str)), at)
            if (at < 0).any():
                raise ModelError(
                    f"{name} has no effect for the groups {format_list(levels[at < 0])} of {column!r}. "
                    f"Its labels are {format_list(labels)}: use the column's own values as coords."
                )
            parts.append(values[:, at])
        return np.vstack(parts)

    def convergence(self, sample: pd.DataFrame) -> tuple[pd.DataFrame, list[Note]]:
        """Each run's diagnostics for the columns of `sample`, and a warning of any fault."""
        rows, sizes = [], [self.runs[0].sizes[name] for name in _SAMPLE]
        chains = sample.to_numpy().reshape(len(self.runs), *sizes, -1)
        for run, values, divergences in zip(self.runs, chains, self.divergences, strict=True):
            moving = np.ptp(values, axis=(0, 1)) > 0
            usable = moving.any() and sizes[1] >= 8
            mixing = compat.mixing(values[..., moving]) if usable else (np.nan, np.nan)
            rows.append((*sizes, *mixing, divergences, _holds_psi(run)))
        names = ["chains", "steps", "r_hat", "ess", "divergences", "psi held"]
        table = pd.DataFrame(rows, columns=names).rename_axis("run")
        r_hat, size = table["r_hat"].max(skipna=False), table["ess"].sum(skipna=False)
        # Several runs average their errors out, so each may be the shorter for it.
        most = 1 + (MOST_R_HAT - 1) * min(len(table), 4) ** 0.5
        faults = {
            "the chains are too short to judge, or never moved": np.isnan(r_hat),
            f"R-hat is {r_hat:.3f} (at most {most:.3g} is wanted)": r_hat > most,
            f"the effective size is {size:,.0f} (at least {LEAST_ESS})": size < LEAST_ESS,
            f"there were {sum(self.divergences):,} divergences": any(self.divergences),
        }
        if not any(faults.values()):
            return table, []
        text = (
            f"The chains may not have converged: {'; '.join(k for k, v in faults.items() if v)}. "
            "Sample again with more draws and tuning, or a higher target_accept."
        )
        return table, [warn(text, ConvergenceWarning)]


def _variables(idata: Any) -> Any:
    import xarray

    def dataset(group: Any) -> Any:
        return group.to_dataset() if isinstance(group, xarray.DataTree) else group

    run = dataset(getattr(idata, "posterior", idata))
    if not isinstance(run, xarray.Dataset) or not set(_SAMPLE) <= set(run.dims):
        raise ModelError(
            f"This {type(idata).__name__} holds no posterior draws by chain and draw. Pass the "
            "result of pm.sample. For predictive draws of the outcome, use from_predictive."
        )
    sample = {name: run.sizes[name] for name in _SAMPLE}
    for name, held in getattr(
        dataset(getattr(idata, "constant_data", None)), "data_vars", {}
    ).items():
        if name not in run and (name in PARAMETERS or name.partition("_")[0] in PARAMETERS):
            run = run.assign({name: held.expand_dims(sample).assign_attrs(held=True)})
    return run.transpose(*_SAMPLE, ...)


def _holds_psi(run: Any) -> bool:
    is_cut = run.attrs.get("psi_from") == "follow-up"
    return is_cut or not np.ptp(_read(run, "psi")[0], axis=0).any()


def _read(run: Any, name: str) -> tuple[Floats, list[Any] | None]:
    """A variable with a row for each draw, and the labels of its columns if it has any."""
    if name not in run.data_vars:
        raise ModelError(
            f"The draws have no variable {name!r}, only {format_list(map(str, run.data_vars), 12)}. "
            f"Give it that name in the PyMC model, as with pm.Deterministic({name!r}, ...), in the "
            "data's own units."
        )
    variable = run[name]
    if variable.dims[: len(_SAMPLE)] != _SAMPLE or variable.ndim > len(_SAMPLE) + 1:
        raise ModelError(
            f"{name} has the dimensions {format_list(variable.dims)}, but needs chain, draw and at "
            "most one more. Write slopes that differ by group as terms of the formula, as in "
            "x:C(site)."
        )
    values = variable.to_numpy().astype(float).reshape(run.sizes["chain"] * run.sizes["draw"], -1)
    if not np.isfinite(values).all():
        raise ModelError(f"Some draws of {name} are missing or infinite. Sample again.")
    last = variable.dims[-1]
    # PyMC numbers the positions of a variable that has no dims.
    is_labelled = last not in _SAMPLE and last in run.coords and last != f"{name}_dim_0"
    return values, run[last].to_numpy().tolist() if is_labelled else None
