"""The samplers, and the options that they share.

`sampling` chooses among them. By default, draws from Laplace's approximation (`laplace`) are made
exact by Metropolis steps (`metropolis`). Where that would be too slow, `nuts` takes over.
"""

from dataclasses import dataclass
from typing import Literal, get_args

from bayes_mnar import limits
from bayes_mnar.errors import require_choice

Sampler = Literal["auto", "laplace", "nuts", "pymc"]
DEFAULT_DRAWS = 500
DEFAULT_CHAINS = 4
DEFAULT_TUNE = 400
_MINIMUMS = {"draws": 25, "chains": 1, "tune": 60}


@dataclass(frozen=True)
class SamplerOptions:
    """The checked options of `fit`. `draws` and `tune` are for each chain, as in PyMC."""

    draws: int
    chains: int
    tune: int
    method: Sampler

    def __post_init__(self) -> None:
        require_choice("method", self.method, get_args(Sampler))
        for name, minimum in _MINIMUMS.items():
            count = limits.require_whole_number(
                name, getattr(self, name), minimum, limits.MAX_DRAWS
            )
            object.__setattr__(self, name, count)
        limits.require_within(
            self.total_draws, limits.MAX_DRAWS, "draws in all chains", "Ask for fewer."
        )

    @property
    def total_draws(self) -> int:
        """The number of draws in all chains together."""
        return self.draws * self.chains
