"""The samplers' options, checked."""

from dataclasses import dataclass

from bayes_mnar import limits
from bayes_mnar.errors import require_choice

DRAWS, CHAINS, TUNE = 500, 4, 400


@dataclass(frozen=True)
class Options:
    """`draws` is for each chain, as in PyMC."""

    draws: int
    chains: int
    tune: int
    method: str

    def __post_init__(self) -> None:
        require_choice("method", self.method, ("auto", "laplace", "nuts", "pymc"))
        for name, least in (("draws", 25), ("chains", 1), ("tune", 60)):
            value = limits.whole_number(name, getattr(self, name), least, limits.DRAWS)
            object.__setattr__(self, name, value)
        limits.require_within(self.total, limits.DRAWS, "draws in all chains", "Ask for fewer.")

    @property
    def total(self) -> int:
        """The number of draws in all."""
        return self.draws * self.chains
