"""The samplers, and the options that they share."""

from dataclasses import dataclass
from typing import Literal, get_args

from bayes_mnar import limits
from bayes_mnar.errors import require_choice

Sampler = Literal["auto", "laplace", "nuts", "pymc"]
DRAWS, CHAINS, TUNE = 500, 4, 400


@dataclass(frozen=True)
class Options:
    """`draws` is for each chain, as in PyMC."""

    draws: int
    chains: int
    tune: int
    method: Sampler

    def __post_init__(self) -> None:
        require_choice("method", self.method, get_args(Sampler))
        for name, least in (("draws", 25), ("chains", 1), ("tune", 60)):
            value = limits.require_whole_number(name, getattr(self, name), least, limits.MAX_DRAWS)
            object.__setattr__(self, name, value)
        limits.require_within(self.total, limits.MAX_DRAWS, "draws in all chains", "Ask for fewer.")

    @property
    def total(self) -> int:
        """The number of draws in all."""
        return self.draws * self.chains
