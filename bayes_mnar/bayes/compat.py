"""Calling PyMC and ArviZ: one thread at a time, and alike in both generations of each.

The package works with PyMC 5 and ArviZ 0.23, and with PyMC 6 and ArviZ 1.
"""

from __future__ import annotations

import atexit
import os
import shutil
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from bayes_mnar.numerics.compiled import Floats

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import Dataset, DataTree

    ArvizData: TypeAlias = InferenceData | DataTree
    """Groups of draws: an InferenceData under ArviZ 0.23, and a DataTree under ArviZ 1."""

SAMPLE_DIMS = ("chain", "draw")
_REPLACEABLE_GROUPS = ("prior", "posterior_predictive", "observed_data")
_LOCK = threading.RLock()


@contextmanager
def pymc_session() -> Iterator[None]:
    """Surround any import, build or compilation, so that the user's settings survive it.

    These libraries change a setting and restore it later. On two threads at once, each would
    restore the other's change for good.
    """
    with _LOCK, warnings.catch_warnings():
        _provide_cache_folders()
        # ArviZ 0.23 announces its next generation once a day.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        yield


@cache
def _provide_cache_folders() -> None:
    """Lend PyTensor and ArviZ a temporary folder if the home folder cannot be written to."""
    home = os.path.expanduser("~")
    if os.path.isdir(home) and os.access(home, os.W_OK):
        return
    folder = tempfile.mkdtemp(prefix="bayes-mnar-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ.setdefault("XDG_CACHE_HOME", folder)
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "compiledir" not in flags:
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder}".lstrip(",")


def import_arviz() -> ModuleType:
    """Import ArviZ inside `pymc_session`, and return the module."""
    with pymc_session():
        import arviz as az
    return az


def _is_arviz_0() -> bool:
    return import_arviz().__version__.startswith("0.")


def combine_groups(groups: Mapping[str, Dataset]) -> ArvizData:
    """Put xarray datasets, by the names of their groups, in the installed ArviZ's container."""
    if _is_arviz_0():
        return _define_inference_data_class()(**groups)
    import xarray

    return xarray.DataTree.from_dict(groups)


def split_groups(idata: ArvizData) -> dict[str, Dataset]:
    """Return the xarray dataset of each group, by its name: the inverse of `combine_groups`."""
    if _is_arviz_0():
        return {name: idata[name] for name in idata.groups()}
    return {name: group.to_dataset() for name, group in idata.children.items()}


@cache
def _define_inference_data_class() -> type[InferenceData]:
    """Subclass InferenceData, so that PyMC 5 may replace a group with its own, as PyMC 6 does."""
    with pymc_session():
        import arviz as az

    class InferenceData(az.InferenceData):
        def add_groups(
            self, group_dict: Mapping[str, Dataset] | None = None, *args: object, **kwargs: object
        ) -> object:
            if "log_likelihood" in (group_dict or ()) and "log_likelihood" in self.groups():
                delattr(self, "log_likelihood")
            return super().add_groups(group_dict, *args, **kwargs)

        def extend(self, other: az.InferenceData, *args: object, **kwargs: object) -> object:
            if not args and "join" not in kwargs:  # By default ArviZ would drop the new group.
                for name in {*_REPLACEABLE_GROUPS} & {*self.groups()} & {*other.groups()}:
                    delattr(self, name)
            return super().extend(other, *args, **kwargs)

        def __reduce__(self) -> tuple:
            # A local class cannot be pickled, so a copy is a plain InferenceData.
            return az.InferenceData, (), vars(self)

    return InferenceData


class Mixing(NamedTuple):
    """The worst convergence diagnostics over all the coordinates."""

    r_hat: float
    ess: float
    """The smallest bulk or tail effective sample size."""


def diagnose_mixing(chains: Floats) -> Mixing:
    """Compute ArviZ's diagnostics for an array of shape (chains, draws, coordinates)."""
    az = import_arviz()
    n_chains, n_draws, n_coordinates = chains.shape
    if n_chains == 1:
        # R-hat splits each chain anyway, so a single one is compared with itself.
        chains = chains[0, : n_draws // 2 * 2].reshape(2, -1, n_coordinates)
    by_coordinate = np.moveaxis(chains, 2, 0)
    with np.errstate(all="ignore"):
        r_hat = [az.rhat(draws) for draws in by_coordinate]
        bulk_ess = [az.ess(draws) for draws in by_coordinate]
        tail_ess = [az.ess(draws, method="tail", prob=(0.05, 0.95)) for draws in by_coordinate]
    return Mixing(float(np.max(r_hat)), float(np.min([bulk_ess, tail_ess])))


def smooth_pareto_tail(log_weights: Floats) -> tuple[Floats, float]:
    """Return normalised weights after Pareto smoothing, and the tail's shape k."""
    with np.errstate(all="ignore"):
        if _is_arviz_0():
            smoothed, pareto_k = import_arviz().psislw(log_weights.copy())
        else:
            from arviz_stats.base import array_stats

            # It expects the log likelihoods of leave-one-out, and changes their sign.
            smoothed, pareto_k = array_stats.psislw(-log_weights)
    weights = np.exp(smoothed - smoothed.max())
    return weights / weights.sum(), float(pareto_k)


def compute_power_sensitivity(draws: Floats, log_prior: Floats) -> Floats:
    """Return ArviZ's sensitivity of each column of `draws` to a power of the prior."""
    import xarray

    coords = {"chain": [0], "draw": np.arange(len(draws))}
    groups = {
        "posterior": xarray.Dataset({"all": ((*SAMPLE_DIMS, "term"), draws[None])}, coords),
        "log_prior": xarray.Dataset({"all": (SAMPLE_DIMS, log_prior[None])}, coords),
    }
    data = combine_groups(groups)
    az = import_arviz()
    with pymc_session():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        if _is_arviz_0():
            sensitivity = az.psens(data, component="prior")
        else:
            sensitivity = az.psense(data, group="prior")
    return np.asarray(sensitivity["all"], dtype=float)
