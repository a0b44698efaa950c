"""Run the notebooks from top to bottom, and with --save store their outputs."""

import argparse
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("notebooks", nargs="*", type=Path, help="all of them by default")
parser.add_argument("--save", action="store_true")
options = parser.parse_args()
for path in options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=900, record_timing=False, resources=resources).execute()
    if options.save:
        nbformat.write(notebook, path)
    print(f"{path.name} ran in {time.perf_counter() - start:.0f} s")
