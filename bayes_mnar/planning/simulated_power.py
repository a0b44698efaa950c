"""A design's expected power by simulation, with the studies spent where their outcome is open."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayes_mnar import limits
from bayes_mnar.compiled import Floats
from bayes_mnar.design import Design
from bayes_mnar.design.problem import Problem
from bayes_mnar.simulation import simulate_power
from bayes_mnar.simulation.engine import batch_size
from bayes_mnar.simulation.population import Population
from bayes_mnar.sources.draws import Draws, draws_of

_SIMULATED_UNITS = 40_000_000
_SURE = 0.99
_DOUBT = 0.002
"""However sure the prediction, this share of the studies is expected to go against it."""
_LEAST_SHARE = 0.3


class Stratum(NamedTuple):
    """Some of the draws, their probability, and the studies that are generated from them."""

    truth: Any
    share: float
    variance: float
    """Of one study's verdict, as far as it adds to the error."""
    studies: int = 0


class SimulatedPower:
    """The simulation of a `problem` whose sources are `parts`, with these `shares`.

    By default it has the accuracy of a number of plain studies, and uses fewer. Each batch takes
    its draws by strata of psi, and draws under which the test is sure to reject get few studies.
    """

    def __init__(
        self,
        problem: Problem,
        parts: Sequence[Any],
        shares: Floats,
        replicates: int | None,
        options: Mapping[str, Any],
    ) -> None:
        self._parts, self._shares, self._options = parts, shares, options
        self._thrifty = replicates is None
        wanted = _default_replicates(problem) if replicates is None else replicates
        self.replicates = limits.whole_number("replicates", wanted, least=0)

    def __call__(self, design: Design) -> float:
        """The share of studies that reject, or NaN without replicates."""
        if not self.replicates:
            return math.nan
        return sum(
            stratum.share
            * simulate_power(
                Population(stratum.truth, stratified=True), design, replicates=stratum.studies,
                progress=False, **self._options,
            ).power
            for stratum in self._strata(design)
        )  # fmt: skip

    def effort(self, design: Design) -> tuple[int, float]:
        """The number of studies, and the standard error of their result."""
        strata = self._strata(design)
        variance = sum(s.share**2 * s.variance / s.studies for s in strata)
        return sum(s.studies for s in strata), math.sqrt(variance)

    def _strata(self, design: Design) -> list[Stratum]:
        power, weights = design.by_draw["power"].to_numpy(), design.risk.weights
        plain, count = max(design.power * (1 - design.power), 1e-9), float(self.replicates)
        batch = batch_size(design.problem.groups[0].n) if design.problem.sampled else 1
        if self._thrifty and len(self._parts) == 1 and design.problem.sampled:
            strata = _by_sureness(draws_of(self._parts[0]), design, batch)
            if strata:  # Neyman's allocation.
                sizes = np.array([s.share * math.sqrt(s.variance) for s in strata])
                counts = sizes * sizes.sum() * count / plain
                counts *= min(count / counts.sum(), 1.0)
                pairs = zip(strata, counts, strict=True)
                return [s._replace(studies=math.ceil(n)) for s, n in pairs]
        variance = _variance(power, weights, batch)
        if self._thrifty:
            count *= min(max(variance / plain, _LEAST_SHARE), 1.0)
        return [
            Stratum(part, share, variance, math.ceil(share * math.ceil(count)))
            for part, share in zip(self._parts, self._shares, strict=True)
            if share > 0
        ]


def _default_replicates(problem: Problem) -> int:
    """Fewer for large studies, and for the score test, which is not compiled."""
    if problem.groups[0].covariates.design is not None:
        return 1000
    return min(max(_SIMULATED_UNITS // problem.groups[0].n, 1000), 20_000)


def _variance(power: Floats, weights: Floats, batch: int) -> float:
    """What one study adds. A batch's strata remove most of the variance between draws."""
    mean, within = (float(np.average(v, weights=weights)) for v in (power, power * (1 - power)))
    return within + (mean * (1 - mean) - within) * min(1.5 / batch, 1.0)


def _by_sureness(draws: Draws, design: Design, batch: int) -> list[Stratum]:
    """The draws with small and with large psi, if there are both and the large are sure."""
    power, weights = design.by_draw["power"].to_numpy(), design.risk.weights
    seen, every = (np.linalg.norm(d.effect, axis=1) for d in (design.problem.groups[0], draws))
    edge = seen[power < _SURE].max(initial=0)
    strata = []
    for own, judged in ((every <= edge, seen <= edge), (every > edge, seen > edge)):
        if not (own.any() and judged.any()):
            return []
        variance = _variance(power[judged], weights[judged], batch) + _DOUBT
        strata.append(Stratum(draws.take(np.flatnonzero(own)), float(own.mean()), variance))
    return strata
