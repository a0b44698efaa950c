"""NUTS through nutpie, on the scores of Laplace's approximation, which are nearly standard normal.

nutpie calls the target's gradient, which is NumPy's or that of a compiled PyMC model. A *careful*
run takes smaller steps and keeps every third draw. It repeats a run that showed a fault.
"""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayes_mnar.bayes import compat
from bayes_mnar.bayes.samplers import SamplerOptions
from bayes_mnar.bayes.samplers.laplace import Approximation, Density
from bayes_mnar.errors import FitError
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import Advance
from bayes_mnar.parameter_draws.stratification import find_central_draws, split_into_strata

if TYPE_CHECKING:
    from nutpie.compiled_pyfunc import PyFuncModel

MAX_R_HAT = 1.01
MAX_R_HAT_OF_SHORT_CHAINS = 1.05
MIN_ESS = 400
DRAW_COST = 0.1
"""For a progress bar: one draw, in units of the search for one mode."""
_MAX_STRATA = 12
_MIN_DRAWS_PER_STRATUM = 150
_CAREFUL_THINNING = 3
_TARGET_ACCEPT = 0.85
_CAREFUL_TARGET_ACCEPT = 0.97


class NutsRun(NamedTuple):
    """The draws of NUTS, and how the chains behind them mixed."""

    draws: Floats
    """Of shape (draws, free coordinates)."""
    n_chains: int
    draws_per_chain: int
    r_hat: float
    ess: float
    n_divergences: int
    max_r_hat: float = MAX_R_HAT
    """The largest R-hat that counts as converged."""

    @property
    def has_mixed(self) -> bool:
        """Whether the diagnostics show no fault."""
        return self.r_hat <= self.max_r_hat and self.ess >= MIN_ESS and not self.n_divergences

    @property
    def is_worth_repeating(self) -> bool:
        """Whether a careful run may fix a fault. It cannot make up for too few draws."""
        return bool(self.n_divergences) or (not self.has_mixed and len(self.draws) > MIN_ESS)


class _Schedule(NamedTuple):
    """How many chains to run, for how long, and how carefully."""

    n_chains: int
    n_tune: int
    draws_per_chain: int
    careful: bool

    @property
    def thinning(self) -> int:
        """The number of iterations for each draw that is kept."""
        return _CAREFUL_THINNING if self.careful else 1

    def compute_cost(self, n_runs: int = 1) -> float:
        """Return how far so many runs advance a progress bar."""
        n_iterations = self.n_tune + self.draws_per_chain * self.thinning
        return DRAW_COST * (n_runs * self.n_chains) * n_iterations


def sample_scores(
    target: Density,
    centre: Floats,
    root: Floats,
    options: SamplerOptions,
    advance: Advance,
    *,
    rng: np.random.Generator,
    careful: bool,
) -> NutsRun:
    """Sample one posterior, as scores s that put the free coordinates at ``centre + root @ s``."""
    model = _build_nutpie_model(target, centre, root, advance)
    schedule = _Schedule(options.chains, options.tune, options.draws, careful)
    advance(0, ahead=schedule.compute_cost())
    chains, n_divergences = _run_chains(model, schedule, rng)
    scores = chains.reshape(-1, chains.shape[2])
    r_hat, ess = compat.diagnose_mixing(chains)
    return NutsRun(scores, options.chains, options.draws, r_hat, ess, n_divergences)


def sample_scores_given_psi(
    approximation: Approximation,
    options: SamplerOptions,
    advance: Advance,
    *,
    rng: np.random.Generator,
    careful: bool,
) -> NutsRun:
    """Sample the scores of every draw, from two chains that hold psi at the middle of its stratum.

    The draws of psi are split into strata of similar values. A draw keeps its own psi, so its
    centre and spread are those given its own psi, and only its shape is the stratum's.
    """
    target = approximation.target
    psi = target.prior.to_standard_values(approximation.centres[:, : target.n_fixed])
    n_strata = max(min(_MAX_STRATA, len(psi) // _MIN_DRAWS_PER_STRATUM), 1)
    psi_strata = split_into_strata(psi, n_strata)
    draws_per_chain = (max(map(len, psi_strata)) + 1) // 2
    schedule = _Schedule(
        n_chains=2, n_tune=options.tune // 3, draws_per_chain=draws_per_chain, careful=careful
    )
    advance(0, ahead=schedule.compute_cost(n_runs=len(psi_strata)))

    scores = np.empty((len(psi), approximation.n_free))
    standardised_chains = []
    total_divergences = 0
    for stratum, middle in zip(psi_strata, find_central_draws(psi, psi_strata), strict=True):
        root = approximation.interpolate_root(middle)
        model = _build_nutpie_model(target, approximation.centres[middle], root, advance)
        chains, n_divergences = _run_chains(model, schedule, rng)
        scores[stratum] = rng.permutation(chains.reshape(2 * draws_per_chain, -1))[: len(stratum)]
        # Strata differ by design. What is left after scaling is how a stratum's chains differ.
        centred = chains - chains.mean(axis=(0, 1))
        standardised_chains.append(centred / (chains.std(axis=(0, 1)) + 1e-300))
        total_divergences += n_divergences

    r_hat, ess = compat.diagnose_mixing(np.concatenate(standardised_chains))
    n_chains = 2 * len(psi_strata)
    return NutsRun(
        scores, n_chains, draws_per_chain, r_hat, ess, total_divergences, MAX_R_HAT_OF_SHORT_CHAINS
    )


def _build_nutpie_model(
    target: Density, centre: Floats, root: Floats, advance: Advance
) -> PyFuncModel:
    """Build nutpie's model of the scores s that put the free coordinates at `centre + root @ s`."""
    compat.import_arviz()  # nutpie would otherwise import ArviZ outside `pymc_session`.
    from nutpie.compiled_pyfunc import from_pyfunc

    size = len(root)
    padded_root = np.pad(root, ((target.n_fixed, 0), (0, 0)))  # Fixed coordinates do not move.

    def compute_log_density_and_gradient(scores: Floats) -> tuple[float, Floats]:
        log_density, gradient = target.compute_gradient(centre + padded_root @ scores)
        return log_density, gradient @ padded_root

    def record_draw(scores: Floats) -> dict[str, Floats]:
        advance(DRAW_COST)  # nutpie calls this once for each draw, tuning included.
        return {"kept": np.array(scores)}

    return from_pyfunc(
        size,
        lambda: compute_log_density_and_gradient,
        lambda *_: record_draw,
        [np.dtype(float)],
        [(size,)],
        ["kept"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, size),
    )


def _run_chains(
    model: PyFuncModel, schedule: _Schedule, rng: np.random.Generator
) -> tuple[Floats, int]:
    """Return the scores, of shape (chains, draws, coordinates), and the number of divergences."""
    import nutpie

    try:
        sampler = nutpie.sample(
            model,
            draws=schedule.draws_per_chain * schedule.thinning,
            tune=schedule.n_tune,
            chains=schedule.n_chains,
            cores=1,  # The gradient holds the interpreter's lock.
            seed=int(rng.integers(2**31)),
            target_accept=_CAREFUL_TARGET_ACCEPT if schedule.careful else _TARGET_ACCEPT,
            save_warmup=False,
            progress_bar=False,
            blocking=False,  # Left to wait by itself, nutpie answers Ctrl-C with part of a trace.
        )
        try:
            trace = sampler.wait()
        except KeyboardInterrupt:
            # The sampler may have ended, or have no draws to return.
            with suppress(RuntimeError, ValueError):
                sampler.cancel()
            raise
    except RuntimeError as error:
        raise FitError(
            f"NUTS could not run ({error}). Check that each prior is in the units of its term, "
            "and look for extreme values in the data."
        ) from error

    scores = trace["posterior"]["kept"].to_numpy()[:, :: schedule.thinning]
    is_complete = scores.shape[:2] == (schedule.n_chains, schedule.draws_per_chain)
    if not is_complete or not np.isfinite(scores).all():
        raise FitError("NUTS stopped before it had all its draws. Fit again.")
    return scores, int(trace["sample_stats"]["diverging"].sum())
