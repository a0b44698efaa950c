"""Calling PyMC and ArviZ: one thread at a time, and alike in both generations of each."""

import atexit
import os
import shutil
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from bayes_mnar.numerics.compiled import Floats

_LOCK = threading.RLock()


@contextmanager
def pymc_session() -> Iterator[None]:
    """Import, build or compile inside this, and the user's settings are as before afterwards.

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


def arviz() -> Any:
    """The module."""
    with pymc_session():
        import arviz as az
    return az


def _is_old() -> bool:
    return arviz().__version__.startswith("0.")


def inference_data(groups: dict[str, Any]) -> Any:
    """xarray datasets by group, as an InferenceData or a DataTree."""
    if _is_old():
        return _old_container()(**groups)
    import xarray

    return xarray.DataTree.from_dict(groups)


@cache
def _old_container() -> Any:
    """An InferenceData in which PyMC 5 may replace the log likelihood, as PyMC 6 does."""
    plain: Any = arviz().InferenceData

    class InferenceData(plain):
        def add_groups(self, group_dict: Any = None, *args: Any, **kwargs: Any) -> Any:
            if "log_likelihood" in (group_dict or ()) and "log_likelihood" in self.groups():
                delattr(self, "log_likelihood")
            return super().add_groups(group_dict, *args, **kwargs)

        def __reduce__(self) -> tuple:
            return plain, (), vars(self)

    return InferenceData


def mixing(chains: Floats) -> tuple[float, float]:
    """The worst R-hat, and bulk or tail effective size, of (chains, draws, coordinates)."""
    az = arviz()
    # R-hat splits each chain anyway, so a single one is compared with itself.
    if len(chains) == 1:
        chains = chains[0, : chains.shape[1] // 2 * 2].reshape(2, -1, chains.shape[2])
    each = np.moveaxis(chains, 2, 0)
    with np.errstate(all="ignore"):
        r_hat = [az.rhat(one) for one in each]
        bulk = [az.ess(one) for one in each]
        tail = [az.ess(one, method="tail", prob=(0.05, 0.95)) for one in each]
    return float(np.max(r_hat)), float(np.min([bulk, tail]))


def pareto_smooth(log_weights: Floats) -> tuple[Floats, float]:
    """Normalised weights after Pareto smoothing, and the tail's shape k."""
    with np.errstate(all="ignore"):
        if _is_old():
            smoothed, k = arviz().psislw(log_weights.copy())
        else:
            from arviz_stats.base import array_stats

            # It expects the log likelihoods of leave-one-out, and changes their sign.
            smoothed, k = array_stats.psislw(-log_weights)
    weights = np.exp(smoothed - smoothed.max())
    return weights / weights.sum(), float(k)


def power_sensitivity(values: Floats, log_prior: Floats) -> Floats:
    """ArviZ's sensitivity of each column of `values` to a power of the prior."""
    import xarray

    sample = {"chain": [0], "draw": np.arange(len(values))}
    data = inference_data(
        {
            "posterior": xarray.Dataset({"all": ((*sample, "term"), values[None])}, sample),
            "log_prior": xarray.Dataset({"all": (tuple(sample), log_prior[None])}, sample),
        }
    )
    az = arviz()
    with pymc_session():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        found = az.psens(data, component="prior") if _is_old() else az.psense(data, group="prior")
    return np.asarray(found["all"], dtype=float)
