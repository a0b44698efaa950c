"""`reproduce`: a table and a plot for each of the paper's results.

`examples` and `wrong_parameters` compute the tables, and `plots.paper_figures` draws them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from bayes_mnar import limits
from bayes_mnar.aliases import FilePath
from bayes_mnar.display import Result
from bayes_mnar.errors import FileError, MnarError, require_choice
from bayes_mnar.files import atomic
from bayes_mnar.numerics.workers import DaskClient, progress_bar, resolve_seed
from bayes_mnar.paper import examples
from bayes_mnar.paper.examples import Settings
from bayes_mnar.paper.wrong_parameters import simulate_table_2
from bayes_mnar.plots import paper_figures as plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUICK_REPLICATES = 1_000
_PLOT_DPI = 130


class PaperResult(NamedTuple):
    """One of the paper's results, and how to compute and plot it."""

    shows: str
    """A short description."""
    compute_table: Callable[[Settings], pd.DataFrame]
    plot_table: Callable[[pd.DataFrame], "Figure"]
    replicates: int = 10_000
    """The paper's number, or 0 where nothing is simulated."""


SECTIONS = {
    "type_one_error": PaperResult(
        "Type I error of the three schemes",
        examples.simulate_type_one_error,
        plots.plot_type_one_error,
    ),
    "example1": PaperResult(
        "MSE and power, p = 1", partial(examples.simulate_example, 1), plots.plot_mse_and_power
    ),
    "probit": PaperResult(
        "Power under the probit link", examples.simulate_probit, plots.plot_probit_power
    ),
    "table1": PaperResult(
        "Probit estimates with c2 = 1", examples.simulate_table_1, plots.plot_table_1
    ),
    "example2": PaperResult(
        "MSE and power, p = 2", partial(examples.simulate_example, 2), plots.plot_mse_and_power
    ),
    "regions": PaperResult(
        "Regions for p = 2", examples.find_example_2_regions, plots.plot_regions, replicates=0
    ),
    "examples3_4": PaperResult(
        "Power with an interaction x:y",
        examples.simulate_examples_3_and_4,
        plots.plot_power_by_case,
    ),
    "table2": PaperResult(
        "Designs for wrong parameters", simulate_table_2, plots.plot_table_2, replicates=100_000
    ),
    "nlsy": PaperResult(
        "Power in NLSY scenarios A and B", examples.simulate_nlsy_power, plots.plot_power_by_case
    ),
    "nlsy_endpoints": PaperResult(
        "Regions in the NLSY scenarios",
        examples.find_nlsy_intervals,
        plots.plot_interval_endpoints,
        replicates=0,
    ),
}
_NLSY_SECTIONS = ("nlsy", "nlsy_endpoints")


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction(Result):
    """The files that `reproduce` wrote.

    `to_frame` has a row for each section, with what it ``shows`` and the names of its ``table`` and
    ``plot``.
    """

    folder: Path
    """Where the files are."""
    sections: tuple[str, ...]
    """The names in `SECTIONS` that were reproduced."""
    seed: int
    """The seed that gives these results again."""
    notes: tuple[str, ...]

    @property
    def files(self) -> tuple[Path, ...]:
        """Each section's table and plot."""
        return tuple(path for name in self.sections for path in _locate_files(self.folder, name))

    @property
    def title(self) -> str:
        """What was done, with its seed."""
        return f"The paper's results, reproduced with seed {self.seed}"

    def to_frame(self) -> pd.DataFrame:
        """Return what each section shows, and the names of its two files."""
        rows = []
        for name in self.sections:
            files = _locate_files(self.folder, name)
            rows.append((SECTIONS[name].shows, files.csv.name, files.png.name))
        index = pd.Index(self.sections, name="section")
        return pd.DataFrame(rows, index, columns=["shows", "table", "plot"])

    def conclusion(self) -> str:
        """State how many files were written, and where."""
        return f"The paper's results were written to {len(self.files)} files in {self.folder}."


def reproduce(
    out: FilePath,
    *,
    full: bool = False,
    only: str | Iterable[str] | None = None,
    nlsy_rows: pd.DataFrame | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    client: DaskClient | None = None,
    progress: bool | None = None,
    overwrite: bool = False,
) -> Reproduction:
    """Write a CSV table and a PNG plot of each of the paper's results.

    Parameters
    ----------
    out : str or path
        The folder for the files.
    full : bool, default False
        Whether to use the paper's 10,000 replicates for each point, and 100,000 for Table 2, in
        place of 1,000. That takes many times longer, and cannot be combined with `replicates`.
    only : str or list of str, optional
        The sections to reproduce. The default is all: ``"type_one_error"``, ``"example1"``,
        ``"probit"``, ``"table1"``, ``"example2"``, ``"regions"``, ``"examples3_4"``, ``"table2"``,
        ``"nlsy"`` and ``"nlsy_endpoints"``. Each writes two files under its name.
    nlsy_rows : pandas.DataFrame, optional
        Your own NLSY extract, with log family income as `x` and the score as `y`. Without it,
        studies are generated from the model that the paper fitted to its extract.
    replicates : int, optional
        Another number of replicates for every point.
    seed, workers, client, progress : optional
        As in `simulate_power`.
    overwrite : bool, default False
        Whether to replace existing files. Otherwise they raise an error before anything is
        computed.

    Returns
    -------
    Reproduction
        The files that were written.
    """
    names = _select_sections(only)
    if replicates is not None and full:
        raise MnarError("full=True sets the number of replicates. Give one of the two.")
    n_replicates = limits.require_whole_number(
        "replicates",
        _QUICK_REPLICATES if replicates is None else replicates,
        maximum=limits.MAX_REPLICATES,
    )
    nlsy_truths = None if nlsy_rows is None else examples.impose_nlsy_mechanisms(nlsy_rows)
    settings = Settings(n_replicates, resolve_seed(seed), workers, client, nlsy_truths)
    folder = Path(out).expanduser()
    _prepare_folder(folder, names, overwrite=overwrite)

    with progress_bar("Reproducing the paper", len(names), show=progress) as advance:
        for name in names:
            section = SECTIONS[name]
            files = _locate_files(folder, name)
            section_replicates = section.replicates if full else n_replicates
            table = section.compute_table(replace(settings, replicates=section_replicates))
            with atomic.replace_atomically(files.csv, overwrite=overwrite) as scratch:
                table.to_csv(scratch, index=False, float_format="%.6g")
            with atomic.replace_atomically(files.png, overwrite=overwrite) as scratch:
                section.plot_table(table).savefig(scratch, format="png", dpi=_PLOT_DPI)
            advance()

    notes = []
    if not full and any(SECTIONS[name].replicates > n_replicates for name in names):
        notes.append(
            f"With {n_replicates:,} replicates for each point, a power has a standard error of up "
            f"to {0.5 / n_replicates**0.5:.2g}. To use the paper's number of replicates, give "
            "full=True."
        )
    if any(name in _NLSY_SECTIONS for name in names):
        notes.append(_describe_nlsy_rows(nlsy_rows, settings))
    return Reproduction(folder, names, settings.seed, tuple(notes))


class _SectionFiles(NamedTuple):
    """Where one section's table and plot go."""

    csv: Path
    png: Path


def _locate_files(folder: Path, section_name: str) -> _SectionFiles:
    return _SectionFiles(folder / f"{section_name}.csv", folder / f"{section_name}.png")


def _select_sections(only: object) -> tuple[str, ...]:
    """Check the argument `only`, and return the sections' names in the order of `SECTIONS`."""
    if only is None:
        return tuple(SECTIONS)
    requested = list(only) if isinstance(only, Iterable) and not isinstance(only, str) else [only]
    for name in requested or [only]:  # An empty list is refused as an unknown name.
        require_choice("only", name, SECTIONS)
    return tuple(name for name in SECTIONS if name in requested)


def _prepare_folder(folder: Path, section_names: Iterable[str], *, overwrite: bool) -> None:
    """Make the folder, after checking that none of the sections' files is in the way."""
    for name in section_names:
        for path in _locate_files(folder, name):
            atomic.refuse_existing(path, overwrite=overwrite)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(
            f"The folder {folder} cannot be made ({error.strerror}). Choose another."
        ) from error


def _describe_nlsy_rows(nlsy_rows: pd.DataFrame | None, settings: Settings) -> str:
    """Say whether the NLSY results rest on generated studies, or on how many of the user's rows."""
    if nlsy_rows is None or settings.nlsy is None:
        return (
            "The NLSY results come from studies generated by the paper's fitted model. The paper "
            "resampled its own extract, which this package does not have. To use yours, give "
            "nlsy_rows=."
        )
    n_complete = len(settings.nlsy["Scenario A"].y)
    return (
        f"The NLSY results use the {n_complete:,} of your {len(nlsy_rows):,} rows that have both x "
        "and y, and designs made for the regression fitted to them."
    )
