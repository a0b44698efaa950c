"""Writing the report of a plan or a test."""

import os
import warnings
from pathlib import Path

from bayes_mnar import atomic
from bayes_mnar.bayes import Posterior
from bayes_mnar.errors import MnarError, MnarWarning
from bayes_mnar.followup.plan import Plan
from bayes_mnar.followup.verdict import MnarTest
from bayes_mnar.report.page import GENERATOR
from bayes_mnar.report.plan_page import plan_page
from bayes_mnar.report.result_page import result_page


def write_report(
    subject: Plan | MnarTest,
    path: str | os.PathLike[str],
    *,
    posterior: Posterior | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one self-contained HTML file for a plan or a test.

    Parameters
    ----------
    subject : Plan or MnarTest
        A plan, or the result of `mnar_test`, whose report ends with the corrected estimates.
    path : str or path
        The file to write.
    posterior : Posterior, optional
        The posterior behind a plan, to show its samplers' diagnostics.
    overwrite : bool, default False
        Replace a file of that name.

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> plan = bm.draw_plan(bm.Region({}), data, model=truth.model, c1=0.3, id="id", seed=1)
    >>> bm.write_report(plan, folder / "report.html").name
    'report.html'
    """
    if not isinstance(subject, Plan | MnarTest):
        raise MnarError(
            f"A report is written for a plan or a test result, not a {type(subject).__name__}. "
            "Use draw_plan or mnar_test first."
        )
    atomic.refuse_existing(Path(path).expanduser(), overwrite)
    with warnings.catch_warnings():
        # The checks are run again for their plots. Their warnings are among the notes already.
        warnings.simplefilter("ignore", MnarWarning)
        page = plan_page(subject, posterior) if isinstance(subject, Plan) else result_page(subject)
    return atomic.write_bytes(path, page.html().encode(), overwrite)


def is_report(path: Path) -> bool:
    """Whether `path` is a report of ours, which a new one may replace."""
    if not path.is_file():
        return False
    with open(path, "rb") as stream:
        return GENERATOR.encode() in stream.read(400)
