"""One wave of contacts."""

from dataclasses import dataclass

import numpy as np

from bayes_mnar.model.region import Region
from bayes_mnar.numerics.compiled import Flags, Floats


@dataclass(frozen=True, eq=False)
class Wave:
    """The units of one list, and every unit's chance of being on it or on an earlier one."""

    selected: Flags
    chance: Floats
    planned: Floats
    """Each unit's chance once the planned waves have all gone out, as it stood at this one."""
    region: Region | None
    """The region after any enlargement, or None if the chances are graded."""
    created: str
    spent: float
    """The contacts, or the money, of this wave and those before it."""
    ahead: tuple[float, ...] = ()
    """The same after each planned wave that is still to come."""

    def __post_init__(self) -> None:
        for values in (self.selected, self.chance, self.planned):
            values.flags.writeable = False

    @property
    def chances_ahead(self) -> tuple[Floats, ...]:
        """The cumulative chances after each planned wave that is still to come."""
        shares = [(end - self.spent) / (self.ahead[-1] - self.spent) for end in self.ahead]
        return tuple(self.chance + share * (self.planned - self.chance) for share in shares)

    def is_same_draw(self, other: "Wave") -> bool:
        """Return whether both drew the same units with the same chances, at whatever time."""
        return np.array_equal(self.selected, other.selected) and np.allclose(
            self.chance, other.chance
        )
