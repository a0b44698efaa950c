"""Run the speed benchmarks, each module in a process of its own, and print one table.

Each task is timed side by side with its baseline, and compilation is not counted. Times on one
machine can vary by a factor of two between runs, so read the ratios. A module has `run(quick)`,
which returns rows with the keys in `COLUMNS`.
"""

import argparse
import importlib
import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

MODULES = (
    "simulation",
    "sampling",
    "designs",
    "sweep",
    "scale",
    "planning",
    "families",
    "estimates",
    "replicate_weights",
    "tracing",
)
COLUMNS = ("benchmark", "ours", "baseline", "unit", "ratio", "target")
# A figure for one core must not borrow another through BLAS.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def measure_module(name: str, quick: bool, report: Path) -> None:
    """Run one module here, and write its rows with the peak memory of its largest process."""
    rows = importlib.import_module(name).run(quick)
    processes = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    peak = max(resource.getrusage(process).ru_maxrss for process in processes)
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    reported_rows = [
        {key: row[key] for key in COLUMNS} | {"peak MB": round(megabytes)} for row in rows
    ]
    report.write_text(json.dumps(reported_rows, default=float))


def run_in_subprocess(name: str, quick: bool) -> list[dict] | None:
    """The rows of one module, or None if it failed."""
    print(f"Running {name} ...", file=sys.stderr, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "rows.json"
        command = [sys.executable, __file__, name, "--report", str(report)]
        if quick:
            command.append("--quick")
        process = subprocess.run(
            command, env=os.environ | ONE_THREAD, stdout=sys.stderr, check=False
        )
        return None if process.returncode else json.loads(report.read_text())


def print_table(rows: list[dict]) -> None:
    """Print the rows under a line that names the machine."""
    # Imported late, because a child's peak memory starts from its parent's.
    import pandas as pd

    from bayes_mnar.display import format_number
    from bayes_mnar.numerics.workers import count_cores

    print(f"{platform.platform()}, {count_cores()} cores, Python {platform.python_version()}")
    print(pd.DataFrame(rows).map(format_number).to_string(index=False))
    print("Peak memory is that of a module's whole run, baselines included.")


def main() -> int:
    """The exit status is 1 if a module failed to run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modules", nargs="*", help=f"some of {', '.join(MODULES)}; all by default")
    parser.add_argument("--quick", action="store_true", help="smaller sizes and rougher figures")
    parser.add_argument("--report", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not set(options.modules) <= set(MODULES):
        parser.error(f"choose modules from {', '.join(MODULES)}")
    if options.report:
        measure_module(options.modules[0], options.quick, options.report)
        return 0
    results = {name: run_in_subprocess(name, options.quick) for name in options.modules or MODULES}
    print_table([row for rows in results.values() for row in rows or []])
    failed = [name for name, rows in results.items() if rows is None]
    if failed:
        print(f"Failed to run: {', '.join(failed)}. The errors are above.", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
