"""The command `reproduce`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bayes_mnar import paper
from bayes_mnar.cli import options as o
from bayes_mnar.cli.output import emit, say
from bayes_mnar.files import read_table
from bayes_mnar.followup.reading import frame_of


def reproduce(
    out: Annotated[Path, Option(help="The folder for the tables and plots.")] = Path("reproduced"),
    full: Annotated[bool, Option("--full", help="Use the paper's numbers of replicates.")] = False,
    only: Annotated[
        list[str] | None, Option(help=f"One of {', '.join(paper.SECTIONS)}. Repeat for more.")
    ] = None,
    nlsy_rows: Annotated[
        Path | None, Option(help="Your own NLSY rows: log family income as x, the score as y.")
    ] = None,
    replicates: Annotated[int | None, Option(help="Another number for every point.")] = None,
    workers: Annotated[int | None, Option(help="Threads. Default: one for each core.")] = None,
    seed: o.Seed = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Write tables and plots of all the paper's results."""
    rows = None if nlsy_rows is None else frame_of(read_table(nlsy_rows, numeric=["x", "y"]))
    result = paper.reproduce(
        out,
        full=full,
        only=only or None,
        nlsy_rows=rows,
        replicates=replicates,
        seed=seed,
        workers=workers,
        overwrite=overwrite,
    )
    if json:
        emit({"files": result.files, "seed": result.seed, "notes": result.notes})
    else:
        say(result)
