"""`power_curve`: simulated power against the share recovered, for several designs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from bayes_mnar.design import robust_design
from bayes_mnar.design.budget import Budget
from bayes_mnar.display import Result
from bayes_mnar.errors import DesignError, require_choice
from bayes_mnar.model.region import Region
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import as_note
from bayes_mnar.numerics.workers import progress_bar, resolve_seed
from bayes_mnar.plots.designs import plot_curves
from bayes_mnar.simulation.power import Simulation, simulate_power

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TENTHS = tuple(tenths / 10 for tenths in range(1, 11))


@dataclass(frozen=True, eq=False, repr=False)
class PowerCurve(Result):
    """A simulation for each design and each c1, all on the same generated studies."""

    simulations: Mapping[tuple[str, float], Simulation]
    """By the design's name and c1."""
    notes: tuple[str, ...]

    @property
    def _first(self) -> Simulation:
        return next(iter(self.simulations.values()))

    @property
    def seed(self) -> int:
        """The seed that gives these results again."""
        return self._first.seed

    @property
    def title(self) -> str:
        first = self._first
        return f"Simulated {first.measure} by c1, from {first.replicates:,} studies each"

    def to_frame(self) -> pd.DataFrame:
        """A row for each design and c1. A vector psi has columns such as ``mse[x:y]``."""
        rows = []
        for (name, c1), found in self.simulations.items():
            row = {"design": name, "c1": c1, "power": found.power, "power_se": found.power_se}
            psi = found.estimates.loc["psi"]
            for term, values in psi.iterrows():
                for kind in ("bias", "mse"):
                    column = kind if len(psi) == 1 else f"{kind}[{term}]"
                    row |= {column: values[kind], f"{column}_se": values[f"{kind}_se"]}
            others = ("replicates", "failed", "enlarged", "valid")
            rows.append(row | {key: getattr(found, key) for key in others} | {"rule": found.design})
        return pd.DataFrame(rows)

    def brief(self) -> pd.DataFrame:
        table = self.to_frame().pivot_table("power", "c1", "design", sort=False)
        return table.rename_axis(columns=None)

    def conclusion(self) -> str:
        table = self.to_frame()
        error = f"Standard errors are at most {table['power_se'].max():.2g}."
        valid = table[table["valid"]]
        if self._first.null_is_true or valid["design"].nunique() < 2:
            return error
        gaps = valid.groupby("c1")["power"].agg(np.ptp)
        at = valid[valid["c1"] == gaps.idxmax()].sort_values("power")
        worst, best = at.iloc[0], at.iloc[-1]
        return (
            f"The designs differ most at c1 = {gaps.idxmax():g}, where {best['design']!r} has "
            f"power {best['power']:.3f} and {worst['design']!r} {worst['power']:.3f}. {error}"
        )

    def plot(self, ax: "Axes | None" = None, what: str = "power") -> "Axes":
        """The power against c1, or another column of the table, such as ``"mse"``."""
        table, first = self.to_frame(), self._first
        require_choice("what", what, [name for name in table if f"{name}_se" in table])
        if what != "power":
            return plot_curves(table, what, f"{what.replace('mse', 'MSE', 1)} of psi", ax)
        level = first.alpha if first.null_is_true else None
        return plot_curves(table, what, first.measure, ax, level)


def power_curve(
    truth: Any,
    c1: Iterable[float] = TENTHS,
    designs: Any = None,
    *,
    replicates: int = 10_000,
    alpha: float | None = None,
    model: SelectionModel | None = None,
    answer_rate: Any = None,
    method: Literal["lrt", "score"] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> PowerCurve:
    """Simulate each design at each share of the missing units.

    Parameters
    ----------
    truth : Scenario, Resampled, Posterior or draws
        What generates the studies.
    c1 : list of float, default 0.1, 0.2, ..., 1
        The budgets.
    designs : Design, Region, callable or dict of them, optional
        A function, such as ``lambda c1: local_design(guess, c1=c1)``, gives a design for each c1.
        Anything else keeps its rule at every c1. The default is the truth's own best region, and
        random recovery.
    replicates, alpha, model, answer_rate, method : optional
        As in `simulate_power`.
    seed, workers, client, progress : optional
        As in `simulate_power`.

    Returns
    -------
    PowerCurve
        A simulation for each design and budget, all on the same generated studies.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> curve = bm.power_curve(truth, [0.2, 0.8], bm.Region({}), replicates=500, seed=1)
    >>> curve.to_frame()["power"].is_monotonic_increasing
    True
    """
    given = list(c1) if isinstance(c1, Iterable) and not isinstance(c1, str) else [c1]
    shares = sorted({Budget.of(share, None).c1 or 1.0 for share in given})
    if designs is None:
        designs = {"optimal": partial(robust_design, truth, progress=False), "random": Region({})}
    elif not isinstance(designs, Mapping):
        designs = {"design": designs}
    if not shares or not designs:
        raise DesignError("A power curve needs at least one value of c1 and one design.")
    simulate = partial(
        simulate_power,
        truth,
        replicates=replicates,
        alpha=alpha,
        model=model,
        answer_rate=answer_rate,
        method=method,
        seed=resolve_seed(seed),
        workers=workers,
        client=client,
        progress=False,
    )
    found = {}
    with progress_bar(
        "Simulating power curves", len(designs) * len(shares), show=progress
    ) as advance:
        for name, design in designs.items():
            for share in shares:
                result = simulate(design(share) if callable(design) else design, c1=share)
                found[str(name) if result.valid else f"{name} (INVALID)", share] = result
                advance()
    return PowerCurve(found, _notes(found))


def _notes(found: Mapping[tuple[str, float], Simulation]) -> tuple[str, ...]:
    """The notes of each design at the c1 where most of its studies went wrong."""
    ranked = sorted(found.items(), key=lambda pair: (pair[1].failed, pair[1].short))
    worst = {name: (share, result) for (name, share), result in ranked}
    return tuple(
        as_note(note).reworded(f"{name}, c1 = {share:g}: {note}")
        for name, (share, result) in worst.items()
        for note in result.notes
    )
