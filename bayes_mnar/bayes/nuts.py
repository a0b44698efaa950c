"""NUTS through nutpie, in coordinates that Laplace's approximation has made round."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes_mnar.bayes import generations
from bayes_mnar.bayes.laplace import Approximation, Target
from bayes_mnar.bayes.likelihood import Joint, Mechanism
from bayes_mnar.bayes.options import Options
from bayes_mnar.errors import FitError
from bayes_mnar.model.compiled import Floats
from bayes_mnar.model.draws import central, strata
from bayes_mnar.workers import cores

R_HAT, SHORT_R_HAT, LEAST_ESS = 1.01, 1.05, 400
_STRATA = 16
_KEPT_MODELS = 8
_compiled: dict[Any, Any] = {}
_compiling = threading.Lock()


class Chains(NamedTuple):
    """Standard scores of an approximation, a row for each draw, and how their chains mixed."""

    scores: Floats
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


def compiled_model(target: Target, centre: Floats, root: Floats, steepness: float) -> Any:
    """nutpie's model of the scores s for which the coordinates are `centre + root @ s`."""
    generations.arviz()
    import nutpie

    from bayes_mnar.bayes import pymc_models

    prior, likelihood, size = target.prior, target.likelihood, len(centre)
    if isinstance(likelihood, Joint):
        arrays = pymc_models.joint_arrays(likelihood, steepness)
    else:
        assert isinstance(likelihood, Mechanism)
        arrays = pymc_models.mechanism_arrays(likelihood)
    stated = {j: term for j, term in prior.stated.items() if j < size}
    others = {j: term for j, term in stated.items() if not term.is_normal}
    frames = np.array([stated[j].frame if j in stated else (0.0, 1.0) for j in range(size)])
    arrays |= {
        "centre": centre,
        # The scores of a psi that is held fixed move nothing, and are left standard normal.
        "root": np.pad(root, (target.first, 0)),
        "idle": 1.0 * (np.arange(size) < target.first),
        "normal": np.array([float(j not in others) for j in range(size)]),
        "origin": frames[:, 0],
        "unit": frames[:, 1],
        "shift": prior.shift[:size],
        "mixing": prior.mixing[:size, :size],
    }
    at, link = prior.standard.at, prior.standard.study.model.g.code
    key = (link, size, at["psi"].stop, at["lam"].stop, *arrays, *others.items())
    with _compiling:
        if key not in _compiled:
            if len(_compiled) >= _KEPT_MODELS:
                del _compiled[next(iter(_compiled))]
            model = pymc_models.sampling_model(link, arrays, at, others)
            _compiled[key] = nutpie.compile_pymc_model(model)
        return _compiled[key].with_data(**arrays)


def _run(
    model: Any, chains: int, tune: int, draws: int, careful: bool, rng: np.random.Generator
) -> tuple[Floats, int]:
    """Scores of shape (chains, draws, size), and the number of divergences."""
    import nutpie

    thin = 4 if careful else 1
    try:
        trace = nutpie.sample(
            model,
            draws=draws * thin,
            tune=tune,
            chains=chains,
            cores=min(chains, cores()),
            seed=int(rng.integers(2**31)),
            target_accept=0.97 if careful else 0.85,
            save_warmup=False,
            progress_bar=False,
        )
    except RuntimeError as error:
        raise FitError(
            f"NUTS could not run ({error}). Check that each prior is in the units of its term, "
            "and look for extreme values in the data."
        ) from error
    scores = trace["posterior"]["scores"].to_numpy()[:, ::thin]
    return scores, int(trace["sample_stats"]["diverging"].sum())


def sample(model: Any, options: Options, rng: np.random.Generator, careful: bool) -> Chains:
    """Chains on one posterior. `careful` ones take smaller steps and keep every fourth draw."""
    scores, divergences = _run(model, options.chains, options.tune, options.draws, careful, rng)
    flat = scores.reshape(-1, scores.shape[2])
    return Chains(flat, options.chains, options.draws, *generations.mixing(scores), divergences)


def sample_given(
    approximation: Approximation,
    options: Options,
    rng: np.random.Generator,
    advance: Callable[[], None],
    careful: bool,
) -> Chains:
    """Two chains in each stratum of psi, with psi held at the stratum's middle.

    A draw keeps its own psi and takes its scores from the stratum's chains, so its centre and
    spread are those given its own psi, and only its shape is the stratum's.
    """
    target = approximation.target
    assert isinstance(target.likelihood, Joint)
    values = target.prior.values(approximation.centres)
    psi = values[:, : target.first]
    groups = strata(psi, max(min(_STRATA, len(psi) // 100), 1))
    length = (max(map(len, groups)) + 1) // 2
    steepness = 1.3 * target.likelihood.unknown.steepness(values)
    scores, pooled, divergences = np.empty((len(psi), approximation.free)), [], 0
    for group, middle in zip(groups, central(psi, groups), strict=True):
        centre, root = approximation.centres[middle], approximation.root(middle)
        model = compiled_model(target, centre, root, steepness[middle])
        chains, diverged = _run(model, 2, max(options.tune // 2, 1), length, careful, rng)
        chains = chains[..., target.first :]
        scores[group] = rng.permutation(chains.reshape(2 * length, -1))[: len(group)]
        # Strata differ by design. What is left after scaling is how a stratum's chains differ.
        pooled.append((chains - chains.mean(axis=(0, 1))) / (chains.std(axis=(0, 1)) + 1e-300))
        divergences += diverged
        advance()
    mixing = generations.mixing(np.concatenate(pooled))
    return Chains(scores, 2 * len(groups), length, *mixing, divergences, SHORT_R_HAT)
