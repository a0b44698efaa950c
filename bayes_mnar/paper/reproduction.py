"""`reproduce`: a table and a plot for each of the paper's results."""

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from bayes_mnar import limits
from bayes_mnar.design import local_design, robust_design
from bayes_mnar.display import Result
from bayes_mnar.errors import FileError, MnarError, require_choice
from bayes_mnar.files import atomic
from bayes_mnar.numerics.workers import make_rng, progress_bar, resolve_seed
from bayes_mnar.paper import examples, published
from bayes_mnar.paper.examples import RANDOM, Settings
from bayes_mnar.parameter_draws.model_file import load_scenario
from bayes_mnar.parameter_draws.scenario import Scenario
from bayes_mnar.plots import paper_figures as plots

_COLUMNS = ["case", "design", "c1", "power", "power_se", "paper", "replicates", "failed"]


def table_2(settings: Settings) -> pd.DataFrame:
    """Power in Example 1 of designs made for the true parameters, for wrong ones, and for none."""
    truth = load_scenario("example1")
    table = pd.concat([papers_rows(truth, settings), robust_row(truth, settings)])
    return table[[*_COLUMNS, "enlarged", "rule"]].reset_index(drop=True)


def papers_rows(truth: Scenario, settings: Settings) -> pd.DataFrame:
    """The 18 rows that the paper has, each with its published power."""
    rows = [
        ("true parameters", "optimal", partial(local_design, truth), published.OPTIMAL),
        ("no parameters", "random", RANDOM["random"], published.RANDOM),
    ]
    for values, row in published.WRONG_MECHANISM.items():
        guess = truth.replace(lam=values[:2], psi=values[2:])
        rows.append(("wrong mechanism", str(values), partial(local_design, guess), row))
    for values, row in published.WRONG_REGRESSION.items():
        guess = truth.replace(beta=values)
        rows.append(("wrong regression", str(values), partial(local_design, guess), row))
    return pd.concat(
        settings.table(case, truth, {name: design}).assign(
            paper=[published.cell(row, c1) for c1 in settings.c1]
        )
        for case, name, design, row in rows
    )


def robust_row(truth: Scenario, settings: Settings) -> pd.DataFrame:
    """The mean true power of designs that saw one generated study each, and default priors."""
    from bayes_mnar.bayes import fit

    count = min(max(settings.replicates // 500, 3), 50)
    tables = []
    for seed in make_rng(settings.seed, "stage one").integers(2**32, size=count).tolist():
        posterior = fit(truth.model, truth.generate(seed=seed)[0], seed=seed, progress=False)
        share = replace(settings, replicates=math.ceil(settings.replicates / count), seed=seed)
        designs = {"robust": partial(robust_design, posterior, progress=False)}
        tables.append(share.table("stage-one data", truth, designs))
    # The spread between studies holds both the choice of the region and the Monte Carlo error.
    row = (
        pd.concat(tables)
        .groupby(["case", "design", "c1"], as_index=False)
        .agg(
            power=("power", "mean"),
            power_se=("power", "sem"),
            replicates=("replicates", "sum"),
            failed=("failed", "sum"),
            enlarged=("enlarged", "mean"),
        )
    )
    # From a few studies it can come out below the Monte Carlo error alone.
    binomial = (row["power"] * (1 - row["power"]) / row["replicates"]) ** 0.5
    row["power_se"] = row["power_se"].clip(lower=binomial)
    return row.assign(rule=f"a region from each of {count} studies")


if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUICK = 1_000


class PaperResult(NamedTuple):
    """One of the paper's results."""

    shows: str
    table: Callable[[Settings], pd.DataFrame]
    plot: Callable[[pd.DataFrame], "Figure"]
    replicates: int = 10_000
    """The paper's number, or 0 where nothing is simulated."""


SECTIONS = {
    "type_one_error": PaperResult(
        "Type I error of the three schemes", examples.type_one_error, plots.type_one_error
    ),
    "example1": PaperResult(
        "MSE and power, p = 1", partial(examples.example, 1), plots.mse_and_power
    ),
    "probit": PaperResult("Power under the probit link", examples.probit, plots.probit),
    "table1": PaperResult("Probit estimates with c2 = 1", examples.table_1, plots.table_1),
    "example2": PaperResult(
        "MSE and power, p = 2", partial(examples.example, 2), plots.mse_and_power
    ),
    "regions": PaperResult("Regions for p = 2", examples.regions, plots.regions, 0),
    "examples3_4": PaperResult(
        "Power with x:y in z", examples.examples_3_and_4, plots.power_by_case
    ),
    "table2": PaperResult("Designs for wrong parameters", table_2, plots.table_2, 100_000),
    "nlsy": PaperResult("Power in NLSY scenarios A and B", examples.power, plots.power_by_case),
    "nlsy_endpoints": PaperResult("Their intervals", examples.endpoints, plots.endpoints, 0),
}


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction(Result):
    """The files that `reproduce` wrote."""

    folder: Path
    sections: tuple[str, ...]
    seed: int
    notes: tuple[str, ...]

    @property
    def files(self) -> tuple[Path, ...]:
        """Each section's table and plot."""
        return tuple(path for name in self.sections for path in _paths(self.folder, name))

    @property
    def title(self) -> str:
        return f"The paper's results, reproduced with seed {self.seed}"

    def to_frame(self) -> pd.DataFrame:
        rows = [
            (SECTIONS[name].shows, *(path.name for path in _paths(self.folder, name)))
            for name in self.sections
        ]
        return pd.DataFrame(
            rows, pd.Index(self.sections, name="section"), ["shows", "table", "plot"]
        )

    def conclusion(self) -> str:
        return f"{len(self.files)} files are in {self.folder}."


def _paths(folder: Path, name: str) -> tuple[Path, Path]:
    return folder / f"{name}.csv", folder / f"{name}.png"


def reproduce(
    out: str | os.PathLike[str],
    *,
    full: bool = False,
    only: str | Iterable[str] | None = None,
    nlsy_rows: pd.DataFrame | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    overwrite: bool = False,
) -> Reproduction:
    """Write a CSV table and a PNG plot of each of the paper's results to the folder `out`.

    Parameters
    ----------
    full
        Use the paper's 10,000 replicates a point, and 100,000 for Table 2, in place of 1,000.
    only
        Some of the names in `SECTIONS`, such as ``["table1", "table2"]``.
    nlsy_rows
        Your own NLSY extract, with log family income as `x` and the score as `y`. Without it,
        studies are generated from the model that the paper fitted to its extract.
    replicates
        Another number of replicates for every point.
    """
    names = _chosen(only)
    if replicates is not None and full:
        raise MnarError("full=True sets the number of replicates. Give one of the two.")
    count = limits.require_whole_number(
        "replicates", _QUICK if replicates is None else replicates, maximum=limits.MAX_REPLICATES
    )
    own = None if nlsy_rows is None else examples.on_own_rows(nlsy_rows)
    settings = Settings(count, resolve_seed(seed), workers, client, own)
    folder = Path(out).expanduser()
    for name in names:
        for path in _paths(folder, name):
            atomic.refuse_existing(path, overwrite=overwrite)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(
            f"The folder {folder} cannot be made ({error.strerror}). Choose another."
        ) from error
    with progress_bar("Reproducing the paper", len(names), show=progress) as advance:
        for name in names:
            section, (csv, png) = SECTIONS[name], _paths(folder, name)
            table = section.table(
                replace(settings, replicates=section.replicates) if full else settings
            )
            with atomic.replacing(csv, overwrite=overwrite) as scratch:
                table.to_csv(scratch, index=False, float_format="%.6g")
            with atomic.replacing(png, overwrite=overwrite) as scratch:
                section.plot(table).savefig(scratch, format="png", dpi=130)
            advance()
    notes = _notes(names, None if full else settings, nlsy_rows, own)
    return Reproduction(folder, names, settings.seed, notes)


def _chosen(only: Any) -> tuple[str, ...]:
    if only is None:
        return tuple(SECTIONS)
    asked = list(only) if isinstance(only, Iterable) and not isinstance(only, str) else [only]
    for name in asked or [only]:
        require_choice("only", name, SECTIONS)
    return tuple(name for name in SECTIONS if name in asked)


def _notes(names: tuple[str, ...], quick: Settings | None, rows: Any, own: Any) -> tuple[str, ...]:
    notes = []
    if quick and any(SECTIONS[name].replicates > quick.replicates for name in names):
        notes.append(
            f"With {quick.replicates:,} replicates a point, a power has a standard error of up to "
            f"{0.5 / quick.replicates**0.5:.2g}. full=True (--full) uses the paper's numbers."
        )
    if not any(name.startswith("nlsy") for name in names):
        return tuple(notes)
    if own is None:
        notes.append(
            "The NLSY results come from studies generated by the paper's fitted model. The paper "
            "resampled its own extract, which this package does not have: pass yours as nlsy_rows."
        )
    else:
        used = len(own["Scenario A"].y)
        notes.append(
            f"The NLSY results use the {used:,} of your {len(rows):,} rows that have both x and y, "
            "and designs made for the regression fitted to them."
        )
    return tuple(notes)
