"""`power_curve`: simulated power against the share recovered, for several designs."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd

from bayes_mnar.aliases import PerUnit
from bayes_mnar.design import Design, robust_design
from bayes_mnar.design.budget import Budget
from bayes_mnar.display import Result
from bayes_mnar.errors import DesignError, require_choice
from bayes_mnar.model.region import Region, Rule
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import as_note
from bayes_mnar.numerics.workers import DaskClient, progress_bar, resolve_seed
from bayes_mnar.parameter_draws.draws import DrawSource
from bayes_mnar.parameter_draws.posteriors import Posteriors
from bayes_mnar.plots.designs import plot_simulated_curves
from bayes_mnar.simulation.power import Simulation, simulate_power
from bayes_mnar.simulation.stages import InvalidScheme

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DEFAULT_C1_GRID = tuple(tenths / 10 for tenths in range(1, 11))
"""The default values of c1: 0.1, 0.2, ..., 1."""

_FixedDesign: TypeAlias = Design | Rule | InvalidScheme
_DesignSpec: TypeAlias = _FixedDesign | Callable[[float], _FixedDesign]
"""A design that keeps its rule at every c1, or a function that gives one for each c1."""


@dataclass(frozen=True, eq=False, repr=False)
class PowerCurve(Result):
    """A simulation for each design and each c1, all on the same generated studies.

    `power_curve` returns it. `to_frame` has the columns ``design``, ``c1`` and ``rule``, and the
    ``power``, ``bias``, ``mse``, ``replicates``, ``failed``, ``enlarged`` and ``valid`` of each
    `Simulation`. Monte Carlo errors are in columns such as ``power_se``.
    """

    simulations: Mapping[tuple[str, float], Simulation]
    """By the design's name and c1."""
    notes: tuple[str, ...]

    @property
    def _first(self) -> Simulation:
        """The first simulation, whose truth, level, seed and size are those of all."""
        return next(iter(self.simulations.values()))

    @property
    def seed(self) -> int:
        """The seed that gives these results again."""
        return self._first.seed

    @property
    def title(self) -> str:
        """What was simulated, and in how many studies."""
        first = self._first
        return f"Simulated {first.measure} by c1, from {first.replicates:,} studies each"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each design and c1. A vector psi has columns such as ``mse[x:y]``."""
        rows = [
            {"design": name, "c1": c1, **_summarise_simulation(simulation)}
            for (name, c1), simulation in self.simulations.items()
        ]
        return pd.DataFrame(rows)

    def brief(self) -> pd.DataFrame:
        """Return the power, with a row for each c1 and a column for each design."""
        table = self.to_frame().pivot_table("power", "c1", "design", sort=False)
        return table.rename_axis(columns=None)

    def conclusion(self) -> str:
        """Say where the valid designs differ most in power, and give the largest standard error."""
        table = self.to_frame()
        precision = f"Monte Carlo standard errors are at most {table['power_se'].max():.2g}."
        valid = table[table["valid"]]
        if self._first.null_is_true or valid["design"].nunique() < 2:
            low, high = table["power"].min(), table["power"].max()
            return (
                f"The simulated {self._first.measure} lies between {low:.3f} and {high:.3f}. "
                f"{precision}"
            )
        power_ranges = valid.groupby("c1")["power"].agg(np.ptp)
        c1 = power_ranges.idxmax()
        ranked = valid[valid["c1"] == c1].sort_values("power")
        worst, best = ranked.iloc[0], ranked.iloc[-1]
        return (
            f"The designs differ most at c1 = {c1:g}, where {best['design']!r} has "
            f"power {best['power']:.3f} and {worst['design']!r} {worst['power']:.3f}. {precision}"
        )

    def plot(self, ax: "Axes | None" = None, what: str = "power") -> "Axes":
        """Plot the power against c1, or another column of the table, such as ``"mse"``."""
        table = self.to_frame()
        require_choice("what", what, [name for name in table if f"{name}_se" in table])
        if what != "power":
            return plot_simulated_curves(table, what, f"{what.replace('mse', 'MSE', 1)} of psi", ax)
        first = self._first
        nominal_level = first.alpha if first.null_is_true else None
        return plot_simulated_curves(table, what, first.measure, ax, nominal_level)


def power_curve(
    truth: DrawSource | Posteriors,
    c1: Iterable[float] = DEFAULT_C1_GRID,
    designs: _DesignSpec | Mapping[str, _DesignSpec] | None = None,
    *,
    replicates: int = 10_000,
    alpha: float | None = None,
    model: SelectionModel | None = None,
    answer_rate: PerUnit | None = None,
    method: Literal["lrt", "score"] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    client: DaskClient | None = None,
    progress: bool | None = None,
) -> PowerCurve:
    """Simulate the power of several designs at several budgets.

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
    requested = list(c1) if isinstance(c1, Iterable) and not isinstance(c1, str) else [c1]
    shares = sorted({Budget.from_contacts(share, None).c1 or 1.0 for share in requested})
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

    simulations = {}
    n_simulations = len(designs) * len(shares)
    with progress_bar("Simulating power curves", n_simulations, show=progress) as advance:
        for name, design in designs.items():
            for share in shares:
                simulation = simulate(design(share) if callable(design) else design, c1=share)
                label = str(name) if simulation.valid else f"{name} (INVALID)"
                simulations[label, share] = simulation
                advance()
    return PowerCurve(simulations, _collect_worst_notes(simulations))


def _summarise_simulation(simulation: Simulation) -> dict[str, object]:
    """Return one simulation's figures, as a row of the curve's table."""
    row: dict[str, object] = {"power": simulation.power, "power_se": simulation.power_se}
    psi = simulation.estimates.loc["psi"]
    for term, figures in psi.iterrows():
        for measure in ("bias", "mse"):
            column = measure if len(psi) == 1 else f"{measure}[{term}]"
            row[column] = figures[measure]
            row[f"{column}_se"] = figures[f"{measure}_se"]
    return row | {
        "replicates": simulation.replicates,
        "failed": simulation.failed,
        "enlarged": simulation.enlarged,
        "valid": simulation.valid,
        "rule": simulation.design,
    }


def _collect_worst_notes(simulations: Mapping[tuple[str, float], Simulation]) -> tuple[str, ...]:
    """Return each design's notes at the c1 where most of its studies failed, or else fell short."""
    best_to_worst = sorted(
        simulations, key=lambda key: (simulations[key].failed, simulations[key].short)
    )
    worst_c1 = dict(best_to_worst)  # Each key is (name, c1), so a design's last c1 remains.
    notes: list[str] = []
    for name, c1 in worst_c1.items():
        for note in simulations[name, c1].notes:
            notes.append(as_note(note).with_text(f"{name}, c1 = {c1:g}: {note}"))
    return tuple(notes)
