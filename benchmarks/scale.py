"""From file to plan on a generated study with ten covariates: time, memory, and approximation."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

from large_study import FORMULA, large_study
from timing import row


def plan(rows: int, folder: Path) -> tuple[float, float]:
    """The seconds and peak megabytes of `bayes-mnar plan`, report included."""
    path = folder / f"{rows}.csv"
    # Written by a child, because a later child's peak memory starts from this process's.
    write = f"from large_study import *; large_study({rows}).to_csv({str(path)!r}, index=False)"
    subprocess.run([sys.executable, "-c", write], cwd=Path(__file__).parent, check=True)
    options = ["--formula", FORMULA, "--id", "id", "--c1", "0.1", "--seed", "1"]
    command = ["-m", "bayes_mnar", "plan", str(path), *options, "--out", str(folder / str(rows))]
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, *command], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def approximation(rows: int) -> list[dict]:
    """The criterion on a sample of the rows, against that on all of them."""
    import bayes_mnar as bm

    posterior = bm.fit(bm.SelectionModel(FORMULA), large_study(rows), draws=25, seed=1)
    design = bm.robust_design(posterior, 0.1)
    with (
        mock.patch("bayes_mnar.design.problem.MOST_ROWS", rows),
        mock.patch("bayes_mnar.design.points.MAX_DESIGN_ROWS", rows),
        mock.patch("bayes_mnar.design.region.cuboid.MOST_ROWS", rows),
        mock.patch("bayes_mnar.design.region.search.MOST_ROWS", rows),
    ):
        exact = bm.evaluate(posterior, design).noncentrality
        best = bm.robust_design(posterior, 0.1).noncentrality
    unit = "noncentrality"
    return [
        row(
            f"criterion on 20,000 rows, against all {rows:,}",
            design.noncentrality,
            exact,
            unit,
            "near 1",
        ),
        row("that design, against the one found on all rows", exact, best, unit, "near 1"),
    ]


def run(quick: bool) -> list[dict]:
    """Ten times the rows, twice over."""
    sizes = (10_000, 100_000) if quick else (10_000, 100_000, 1_000_000)
    with tempfile.TemporaryDirectory() as folder:
        plan(2_000, Path(folder))  # Compiles.
        found = {rows: plan(rows, Path(folder)) for rows in sizes}
    table = []
    for rows, limit in zip(sizes[1:], (2048, 8192), strict=False):
        (took, peak), before = found[rows], found[rows // 10][0]
        table.append(
            row(f"file to plan, {rows:,} rows, against a tenth", took, before, "s", "<= 12")
        )
        table.append(row("its peak memory, against the limit", peak, limit, "MB", "<= 1"))
    return table + approximation(100_000)
