"""A survey's weights, strata and clusters on a study's rows, and the variance of a total."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.compiled import Flags, Floats, Integers
from bayes_mnar.model.survey import Survey

Index = Integers | Flags | slice


class Stage(NamedTuple):
    """One stage of sampling. Its strata are the clusters of the stage before, if there is one."""

    cluster: Integers
    """Each unit's cluster, numbered through all the strata."""
    stratum: Integers
    """Each cluster's stratum."""
    fraction: Floats
    """The share of each stratum's clusters that was sampled, or 0 without a correction."""

    @property
    def sizes(self) -> Integers:
        """The number of clusters in each stratum."""
        return np.bincount(self.stratum)

    def totals(self, values: Floats, rows: Index = slice(None)) -> Floats:
        """Every cluster's total of each row of `values`, which belong to the units `rows`."""
        cluster = self.cluster[rows]
        return np.array([np.bincount(cluster, row, len(self.stratum)) for row in values])


@dataclass(frozen=True, eq=False)
class SampleDesign:
    """How some units were sampled. Clusters whose units were all left out still count."""

    survey: Survey
    columns: pd.DataFrame
    """The survey's columns, for every row of the user's data."""
    weights: Floats
    stages: tuple[Stage, ...]
    notes: tuple[str, ...]

    @property
    def is_clustered(self) -> bool:
        """Whether any cluster holds more than one unit."""
        return bool(np.bincount(self.stages[0].cluster).max() > 1)

    def degrees_of_freedom(self, rows: Index = slice(None)) -> int:
        """The clusters that hold any of these units, less their strata."""
        first = self.stages[0]
        present = np.bincount(first.cluster[rows], minlength=len(first.stratum)) > 0
        return max(int(present.sum() - np.count_nonzero(np.bincount(first.stratum[present]))), 1)

    @cached_property
    def sampled_share(self) -> Floats:
        """The part of a unit's own variance that the finite population corrections take away."""
        return np.prod([s.fraction[s.stratum[s.cluster]] for s in self.stages], axis=0)

    def deviations(self, values: Floats, rows: Index = slice(None), finite: bool = True) -> Floats:
        """Numbers whose cross-products are the covariance of the totals of the rows of `values`.

        They are the clusters' totals, centred within strata. Later stages add theirs only where a
        correction has made the first stage's too small. A test is about the mechanism and not the
        `finite` population, so there no correction applies, and every cluster counts.
        """
        parts: list[Floats] = []
        carried = np.ones(len(self.stages[0].fraction))
        for stage in self.stages if finite else self.stages[:1]:
            count, totals = stage.sizes, stage.totals(values, rows)
            means = np.array([np.bincount(stage.stratum, row) for row in totals]) / count
            fraction = stage.fraction * finite
            scale = carried * (1 - fraction) * count / np.maximum(count - 1, 1)
            lonely = (count == 1) & (fraction < 1)
            if not finite:
                means[:, lonely] = 0.0
            elif not parts and self.survey.lonely == "adjust":
                means[:, lonely] = totals.mean(axis=1, keepdims=True)
            elif not parts and self.survey.lonely == "average":
                scale *= len(count) / np.sum(~lonely)
            parts.append((totals - means[:, stage.stratum]) * np.sqrt(scale)[stage.stratum])
            carried = (carried * fraction)[stage.stratum]
        return np.hstack(parts)
