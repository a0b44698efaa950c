"""`write_report`, which chooses the kind of report for its subject, and writes the files."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from bayes_mnar.aliases import FilePath
from bayes_mnar.analysis.hypothesis.loss_test import LossTest
from bayes_mnar.analysis.hypothesis.mnar_test import MnarTest
from bayes_mnar.analysis.hypothesis.several_outcomes import JointTest
from bayes_mnar.analysis.totals import PopulationTotals
from bayes_mnar.bayes import Posterior
from bayes_mnar.errors import MnarError, MnarWarning, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.files import atomic
from bayes_mnar.report.budget import build_budget_page
from bayes_mnar.report.exports import export_tables
from bayes_mnar.report.mnar_report import build_test_page
from bayes_mnar.report.nonresponse import build_nonresponse_page
from bayes_mnar.report.page import GENERATOR_TAG, Page
from bayes_mnar.report.plan_report import build_plan_page
from bayes_mnar.report.tracing import build_tracing_budget_page, build_tracing_page
from bayes_mnar.workflows.budget_result import RequiredBudget
from bayes_mnar.workflows.tracing_budget import TracingBudget

Subject = FollowUp | Plan | MnarTest | JointTest | LossTest | RequiredBudget | TracingBudget

_OTHER_DOCUMENT_SUFFIXES = (".pdf", ".doc", ".docx", ".tex", ".xlsx")
_HEAD_BYTES = 400
"""The generator's tag lies within so many bytes of the start of a report."""


def write_report(
    subject: Subject,
    path: FilePath,
    *,
    tables: FilePath | None = None,
    by: str | Sequence[str] | None = None,
    totals: PopulationTotals = None,
    posterior: Posterior | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one self-contained HTML file, which also prints well.

    Parameters
    ----------
    subject : FollowUp, Plan, MnarTest, JointTest or RequiredBudget
        A follow-up gets the nonresponse bias report: response rates, each outcome's estimates,
        bias and test, the sensitivity to contacts who did not answer, and a methods paragraph. A
        plan, a budget or the result of `mnar_test` gets a technical report of its own.
    path : str or path
        The file to write.
    tables : str or path, optional
        A folder for the report's tables: a CSV file for each, and the LaTeX file ``tables.tex``.
    by : str or list of str, optional
        For a follow-up, the columns whose groups get response rates. The default is the
        covariates. For a column that the plan lacks, pass ``follow_up.with_data(data)``. In a
        tracing study these groups get their risks too.
    totals : dict or pandas.DataFrame, optional
        For a follow-up, the population's totals to rake the estimates to, as in `estimate`.
    posterior : Posterior, optional
        The posterior behind a plan, to show its samplers' diagnostics.
    overwrite : bool, default False
        Replace files of those names.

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
    >>> follow_up = plan.record(complete.loc[plan.contacts.index])
    >>> bm.write_report(follow_up, folder / "report.html", tables=folder).name
    'report.html'
    >>> (folder / "rates.csv").exists()
    True
    """
    if not isinstance(subject, Subject):
        raise MnarError(
            "A report is written for a follow-up, a budget, a plan or a test result, not a "
            f"{type(subject).__name__}. Use plan.record, draw_plan or mnar_test first."
        )
    if isinstance(subject, FollowUp):
        build_page = partial(build_nonresponse_page, subject, by, totals)
    elif by is not None or totals is not None:
        raise MnarError(
            "by= and totals= belong to the nonresponse bias report. Pass a follow-up, such as "
            "plan.record(answers)."
        )
    elif isinstance(subject, RequiredBudget):
        build_page = partial(build_budget_page, subject)
    elif isinstance(subject, TracingBudget):
        build_page = partial(build_tracing_budget_page, subject)
    elif isinstance(subject, LossTest):
        build_page = partial(build_tracing_page, subject.follow_up, test=subject)
    elif isinstance(subject, Plan):
        build_page = partial(build_plan_page, subject, posterior)
    else:
        build_page = partial(build_test_page, subject)
    return write_page(build_page, path, overwrite=overwrite, tables=tables)


def write_page(
    build_page: Callable[[], Page],
    path: FilePath,
    *,
    overwrite: bool,
    tables: FilePath | None = None,
) -> Path:
    """Build a page and write it, with its tables in any folder `tables`. Return the page's path.

    The page is built only if its path is free, and nothing is written unless all the paths are.
    """
    atomic.refuse_existing(Path(path).expanduser(), overwrite=overwrite)
    suffix = Path(path).suffix.lower()
    if suffix in _OTHER_DOCUMENT_SUFFIXES:
        warn(
            f"A report is HTML, so {Path(path).name} will not open as a {suffix} file. Give it the "
            "ending .html. A browser prints it to PDF."
        )
    with warnings.catch_warnings():
        # The checks are run again for their plots. Their warnings are among the notes already.
        warnings.simplefilter("ignore", MnarWarning)
        page = build_page()

    if tables is not None:
        contents = {
            Path(tables, name): content for name, content in export_tables(page.tables).items()
        }
        for table_path in contents:
            atomic.refuse_existing(table_path, overwrite=overwrite)
        for table_path, content in contents.items():
            atomic.write_bytes(table_path, content, overwrite=overwrite)
    return atomic.write_bytes(path, page.render_html().encode(), overwrite=overwrite)


def is_report(path: Path) -> bool:
    """Return whether `path` is a report of ours, which a new one may replace."""
    if not path.is_file():
        return False
    with open(path, "rb") as stream:
        return GENERATOR_TAG.encode() in stream.read(_HEAD_BYTES)
