"""NUTS through nutpie, in coordinates that Laplace's approximation has made round.

nutpie calls the target's gradient, which is NumPy's or that of a compiled PyMC model.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bayes_mnar.bayes import compat
from bayes_mnar.bayes.samplers import Options
from bayes_mnar.bayes.samplers.laplace import Approximation, Density
from bayes_mnar.errors import FitError
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import Advance
from bayes_mnar.parameter_draws.stratification import central, strata

R_HAT, SHORT_R_HAT, LEAST_ESS = 1.01, 1.05, 400
DRAW_COST = 0.1
"""For a progress bar: one draw, in units of the search for one mode."""
_STRATA, _THIN = 12, 3


class Chains(NamedTuple):
    """A row for each draw, and how the chains behind them mixed."""

    rows: Floats
    chains: int
    steps: int
    r_hat: float
    ess: float
    divergences: int
    most_r_hat: float = R_HAT

    @property
    def mixed(self) -> bool:
        """Whether the diagnostics show no fault."""
        return self.r_hat <= self.most_r_hat and self.ess >= LEAST_ESS and not self.divergences

    @property
    def worth_repeating(self) -> bool:
        """Whether more care may mend a fault. It cannot make up for too few draws."""
        return bool(self.divergences) or (not self.mixed and len(self.rows) > LEAST_ESS)


def scores_model(target: Density, centre: Floats, root: Floats, advance: Advance) -> Any:
    """nutpie's model of the scores s that put the free coordinates `root @ s` from `centre`."""
    compat.arviz()
    from nutpie.compiled_pyfunc import from_pyfunc

    size, moves = len(root), np.pad(root, ((target.first, 0), (0, 0)))

    def density(scores: Floats) -> tuple[float, Floats]:
        value, gradient = target.gradient(centre + moves @ scores)
        return value, gradient @ moves

    def keep(scores: Floats) -> dict[str, Floats]:
        advance(DRAW_COST)  # nutpie calls this once for each draw, tuning included.
        return {"kept": np.array(scores)}

    return from_pyfunc(
        size,
        lambda: density,
        lambda *_: keep,
        [np.dtype(float)],
        [(size,)],
        ["kept"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, size),
    )


def _run(
    model: Any, chains: int, tune: int, draws: int, careful: bool, rng: np.random.Generator
) -> tuple[Floats, int]:
    """The variable `kept`, of shape (chains, draws, size), and the number of divergences."""
    import nutpie

    thin = _THIN if careful else 1
    try:
        sampler = nutpie.sample(
            model,
            draws=draws * thin,
            tune=tune,
            chains=chains,
            cores=1,  # The gradient holds the interpreter's lock.
            seed=int(rng.integers(2**31)),
            target_accept=0.97 if careful else 0.85,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
        )
        trace = _finished(sampler)
    except RuntimeError as error:
        raise FitError(
            f"NUTS could not run ({error}). Check that each prior is in the units of its term, "
            "and look for extreme values in the data."
        ) from error
    kept = trace["posterior"]["kept"].to_numpy()[:, ::thin]
    if kept.shape[:2] != (chains, draws) or not np.isfinite(kept).all():
        raise FitError("NUTS stopped before it had all its draws. Fit again.")
    return kept, int(trace["sample_stats"]["diverging"].sum())


def _finished(sampler: Any) -> Any:
    """The whole trace. Left to wait by itself, nutpie would answer Ctrl-C with part of one."""
    try:
        return sampler.wait()
    except KeyboardInterrupt:
        with suppress(
            RuntimeError, ValueError
        ):  # It may have ended, or have no draws to hand back.
            sampler.cancel()
        raise


def _steps(chains: int, tune: int, draws: int, careful: bool) -> float:
    return DRAW_COST * chains * (tune + draws * (_THIN if careful else 1))


def sample(
    target: Density,
    centre: Floats,
    root: Floats,
    options: Options,
    advance: Advance,
    rng: np.random.Generator,
    careful: bool,
) -> Chains:
    """Scores from one posterior. `careful` chains take smaller steps and keep every third draw."""
    model = scores_model(target, centre, root, advance)
    advance(0, ahead=_steps(options.chains, options.tune, options.draws, careful=careful))
    kept, divergences = _run(
        model, options.chains, options.tune, options.draws, careful=careful, rng=rng
    )
    rows = kept.reshape(-1, kept.shape[2])
    return Chains(rows, options.chains, options.draws, *compat.mixing(kept), divergences)


def sample_given(
    approximation: Approximation,
    options: Options,
    advance: Advance,
    rng: np.random.Generator,
    careful: bool,
) -> Chains:
    """The scores of each draw, from two chains that hold psi at the middle of its stratum.

    A draw keeps its own psi, so its centre and spread are those given its own psi, and only its
    shape is the stratum's.
    """
    psi = approximation.target.prior.values(approximation.centres[:, : approximation.target.first])
    groups = strata(psi, max(min(_STRATA, len(psi) // 150), 1))
    length = (max(map(len, groups)) + 1) // 2
    scores, pooled, divergences = np.empty((len(psi), approximation.free)), [], 0
    advance(0, ahead=_steps(2 * len(groups), options.tune // 3, length, careful=careful))
    for group, middle in zip(groups, central(psi, groups), strict=True):
        centre, root = approximation.centres[middle], approximation.root(middle)
        model = scores_model(approximation.target, centre, root, advance)
        chains, diverged = _run(model, 2, options.tune // 3, length, careful=careful, rng=rng)
        scores[group] = rng.permutation(chains.reshape(2 * length, -1))[: len(group)]
        # Strata differ by design. What is left after scaling is how a stratum's chains differ.
        pooled.append((chains - chains.mean(axis=(0, 1))) / (chains.std(axis=(0, 1)) + 1e-300))
        divergences += diverged
    mixing = compat.mixing(np.concatenate(pooled))
    return Chains(scores, 2 * len(groups), length, *mixing, divergences, SHORT_R_HAT)
