"""The time and memory from file to plan, for 10,000 to a million generated rows.

The study has ten covariates. Designs for large studies use a random 20,000 rows, so at 100,000 rows
the criterion and the region are also compared with those from all the rows.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

from large_study import FORMULA, generate_large_study
from timing import make_row


def measure_plan_command(n_rows: int, folder: Path) -> tuple[float, float]:
    """The seconds and peak megabytes of `bayes-mnar plan`, report included."""
    path = folder / f"{n_rows}.csv"
    # Written by a child, because a later child's peak memory starts from this process's.
    write_code = (
        "from large_study import *; "
        f"generate_large_study({n_rows}).to_csv({str(path)!r}, index=False)"
    )
    subprocess.run([sys.executable, "-c", write_code], cwd=Path(__file__).parent, check=True)
    options = ["--formula", FORMULA, "--id", "id", "--c1", "0.1", "--seed", "1"]
    command = ["-m", "bayes_mnar", "plan", str(path), *options, "--out", str(folder / str(n_rows))]
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, *command], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def measure_approximation(n_rows: int) -> list[dict]:
    """The criterion on a sample of the rows, against that on all of them."""
    import bayes_mnar as bm

    posterior = bm.fit(bm.SelectionModel(FORMULA), generate_large_study(n_rows), draws=25, seed=1)
    design = bm.robust_design(posterior, 0.1)
    with (
        mock.patch("bayes_mnar.design.problem.MAX_DESIGN_ROWS", n_rows),
        mock.patch("bayes_mnar.design.points.MAX_DESIGN_ROWS", n_rows),
        mock.patch("bayes_mnar.design.region.cuboid.MAX_DESIGN_ROWS", n_rows),
        mock.patch("bayes_mnar.design.region.search.MAX_DESIGN_ROWS", n_rows),
    ):
        exact_noncentrality = bm.evaluate(posterior, design).noncentrality
        best_noncentrality = bm.robust_design(posterior, 0.1).noncentrality
    unit = "noncentrality"
    return [
        make_row(
            f"criterion on 20,000 rows, against all {n_rows:,}",
            design.noncentrality,
            exact_noncentrality,
            unit,
            "near 1",
        ),
        make_row(
            "that design, against the one found on all rows",
            exact_noncentrality,
            best_noncentrality,
            unit,
            "near 1",
        ),
    ]


def run(quick: bool) -> list[dict]:
    """Ten times the rows, twice over."""
    sizes = (10_000, 100_000) if quick else (10_000, 100_000, 1_000_000)
    with tempfile.TemporaryDirectory() as folder:
        measure_plan_command(2_000, Path(folder))  # Compiles.
        measurements = {n_rows: measure_plan_command(n_rows, Path(folder)) for n_rows in sizes}
    table = []
    for n_rows, memory_limit in zip(sizes[1:], (2048, 8192), strict=False):
        (elapsed, peak), elapsed_for_tenth = measurements[n_rows], measurements[n_rows // 10][0]
        table.append(
            make_row(
                f"file to plan, {n_rows:,} rows, against a tenth",
                elapsed,
                elapsed_for_tenth,
                "s",
                "<= 12",
            )
        )
        table.append(
            make_row("its peak memory, against the limit", peak, memory_limit, "MB", "<= 1")
        )
    return table + measure_approximation(100_000)
