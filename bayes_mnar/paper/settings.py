"""What every part of the reproduction shares."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import pandas as pd

from bayes_mnar.design import local_design
from bayes_mnar.model.region import Region
from bayes_mnar.simulation import PowerCurve, power_curve
from bayes_mnar.simulation.curve import TENTHS
from bayes_mnar.sources.resampled import Resampled

RANDOM = {"random": Region({})}


@dataclass(frozen=True, eq=False)
class Settings:
    """How much to simulate, and where."""

    replicates: int
    seed: int
    workers: int | None = None
    client: Any = None
    nlsy: Mapping[str, Resampled] | None = None
    """Mechanisms A and B on the user's own rows."""
    c1: tuple[float, ...] = TENTHS

    def curve(self, truth: Any, designs: Mapping[str, Any]) -> PowerCurve:
        """The designs at every c1."""
        return power_curve(
            truth,
            self.c1,
            designs,
            replicates=self.replicates,
            seed=self.seed,
            workers=self.workers,
            client=self.client,
            progress=False,
        )

    def table(self, case: str, truth: Any, designs: Mapping[str, Any]) -> pd.DataFrame:
        """The curve's table, with a first column that names the truth."""
        table = self.curve(truth, designs).to_frame()
        table.insert(0, "case", case)
        return table


def algorithms(truth: Any, *numbers: Literal[1, 2]) -> dict[str, Any]:
    """For each algorithm, under the paper's name for it, its design as a function of c1."""
    variant = "b" if truth.model.g.is_logit else "a"
    return {f"Algorithm {n}{variant}": partial(local_design, truth, algorithm=n) for n in numbers}
