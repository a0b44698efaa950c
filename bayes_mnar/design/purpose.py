"""What a follow-up is for: the test, an estimate, or both."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from bayes_mnar import limits
from bayes_mnar.errors import DesignError, require_choice

SE_TOLERANCE = limits.default(0.05)
CUBOID = limits.default("cuboid")


@dataclass(frozen=True)
class Purpose:
    """With "both", the most power at a standard error within `tolerance` of the least."""

    name: str = "test"
    target: str | None = None
    """The formula whose first term's coefficients are to be estimated, or None for the mean."""
    tolerance: float = 0.05

    @classmethod
    def of(cls, name: Any, target: Any, tolerance: Any = SE_TOLERANCE) -> "Purpose":
        """Check the three arguments as a user gave them."""
        require_choice("purpose", name, ("test", "estimate", "both"))
        if not isinstance(target, str | None):
            raise DesignError(f"target is a formula such as 'cost ~ arm', not {target!r}.")
        if name != "both" and not limits.is_default(tolerance):
            raise DesignError("se_tolerance has a meaning only with purpose='both'.")
        is_number = isinstance(tolerance, Real) and not isinstance(tolerance, bool)
        if not (is_number and 0 <= float(tolerance) < math.inf):
            raise DesignError(
                f"se_tolerance is a share of the least standard error, such as 0.05, not "
                f"{tolerance!r}."
            )
        return cls(name, target, float(tolerance))

    @property
    def estimates(self) -> bool:
        """Whether the design must serve an estimate."""
        return self.name != "test"

    def shape(self, given: str) -> str:
        """The shape that was asked for, or else the one that serves this purpose."""
        require_choice("shape", given, ("cuboid", "graded"))
        if self.estimates and given == "cuboid" and not limits.is_default(given):
            raise DesignError(
                f"purpose={self.name!r} needs shape='graded': a region gives the units outside it "
                "no chance, so an estimate could not cover them."
            )
        return "graded" if self.estimates else "".join(given)


TEST = Purpose()
