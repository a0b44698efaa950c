"""The package on machines that are set up in unusual ways, and the rules of its layout."""

import ast
import graphlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_mnar
from bayes_mnar.files.atomic import write_bytes

PACKAGE = Path(bayes_mnar.__file__).parent
SOURCES = {
    ".".join(("bayes_mnar", *path.relative_to(PACKAGE).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): path
    for path in PACKAGE.rglob("*.py")
}


def parse_nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def is_for_typing(node):
    return isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"


def find_imports(path):
    """Yield every module that a file imports, inside functions too, but not for typing alone."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    tree.body = [node for node in tree.body if not is_for_typing(node)]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import."
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in SOURCES else node.module


def test_no_files_import_each_other_in_a_circle():
    graph = {name: set(find_imports(path)) & set(SOURCES) for name, path in SOURCES.items()}
    graph["bayes_mnar.model.selection"].remove("bayes_mnar.bayes.user_pymc")  # Inside `to_pymc`.
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(SOURCES)


def test_only_the_families_with_a_scale_and_released_names_know_sigma():
    # `sigma=` and "sigma" are also how PyMC's distributions, and so our priors, name a scale.
    released = {"scenario.py", "priors.py", "plain_numpy.py"}
    files_with_sigma = {
        path.name
        for path in SOURCES.values()
        for node in parse_nodes(path)
        if "sigma" in (getattr(node, "id", None) or getattr(node, "attr", ""))
    }
    assert files_with_sigma - released == {"normal.py", "student_t.py"}


def test_documented_import_paths_work():
    from bayes_mnar.bayes import prior_draws
    from bayes_mnar.errors import DataError
    from bayes_mnar.files import read_table
    from bayes_mnar.studies.paper import reproduce
    from bayes_mnar.studies.simulation import simulate_power

    assert prior_draws is bayes_mnar.prior_draws and simulate_power is bayes_mnar.simulate_power
    assert callable(read_table) and callable(reproduce)
    assert issubclass(DataError, bayes_mnar.MnarError)


@pytest.mark.skipif(os.name != "posix", reason="It needs POSIX permissions.")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400])
def test_overwriting_keeps_a_file_private(mode, tmp_path):
    path = write_bytes(tmp_path / "plan.json", b"old", overwrite=False)
    path.chmod(mode)
    write_bytes(path, b"new", overwrite=True)
    assert path.read_bytes() == b"new" and path.stat().st_mode & 0o777 == mode


@pytest.mark.skipif(os.name != "posix", reason="It needs /dev/null.")
@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "bayes_mnar", ignore=lambda *_: ["__pycache__"])
    for marker in copy.rglob("__init__.py"):
        (marker.parent / "__pycache__").touch()  # A file in a folder's place stops even root.
    unset = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "PYTENSOR_FLAGS", "PYTHONPATH")
    environment = {name: value for name, value in os.environ.items() if name not in unset} | {
        "HOME": "/dev/null/x"
    }
    script = (
        "import bayes_mnar as bm, numpy as np, pandas as pd; print(bm.__file__);"
        "data = pd.DataFrame({'y': [*np.sin(range(60)), *[np.nan] * 30]});"
        "print(bm.fit(bm.SelectionModel('y ~ 1'), data, draws=25, seed=1).pymc_model.free_RVs)"
    )
    process = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert str(copy) in process.stdout and "psi" in process.stdout, process.stderr
