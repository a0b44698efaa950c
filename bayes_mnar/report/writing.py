"""`write_report`, which chooses the kind of report for its subject, and writes the files."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from bayes_mnar.aliases import FilePath
from bayes_mnar.analysis.hypothesis.loss_test import LossTest
from bayes_mnar.analysis.hypothesis.mnar_test import MnarTest
from bayes_mnar.analysis.hypothesis.several_outcomes import JointTest
from bayes_mnar.analysis.totals import PopulationTotals
from bayes_mnar.bayes import Posterior
from bayes_mnar.errors import DataError, MnarError, MnarWarning, hold_warnings, suggest_name, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.files import atomic
from bayes_mnar.report.analyst_notes import write_analyst_notes
from bayes_mnar.report.budget import build_budget_page, build_tracing_budget_page
from bayes_mnar.report.exports import export_tables
from bayes_mnar.report.labels import check_title
from bayes_mnar.report.mnar_report import build_test_page
from bayes_mnar.report.nonresponse import build_nonresponse_page
from bayes_mnar.report.page import GENERATOR_TAG, Page
from bayes_mnar.report.plan_report import build_plan_page
from bayes_mnar.report.subgroups import read_by
from bayes_mnar.report.tracing import build_tracing_page
from bayes_mnar.workflows.budget_result import RequiredBudget
from bayes_mnar.workflows.tracing_budget import TracingBudget

TechnicalSubject = Plan | MnarTest | JointTest | RequiredBudget | TracingBudget
Subject = FollowUp | LossTest | TechnicalSubject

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
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
) -> Path:
    """Write a report as one self-contained HTML file, which a browser prints to A4 pages.

    A follow-up gets the **funder's report**. Its main part has the finding and a summary of every
    outcome, the flow of participants and the response rates, the estimates overall and by
    subgroup, the limitations and the methods. An appendix has the details and the sensitivity
    analyses. It shows no id, no single unit's value and no warning's text. The warnings and notes
    go to ``<stem>_analyst_notes.txt`` beside it, which can hold ids and is not for sending.

    A plan, a budget or a test for MNAR gets a **technical report** for the study team. That
    prints its warnings and plots the data, so it can show ids and values.

    Parameters
    ----------
    subject : FollowUp, Plan, MnarTest, JointTest, LossTest, RequiredBudget or TracingBudget
        What to report. The `LossTest` of a tracing study gets the funder's report. For other
        outcomes than those planned, pass ``follow_up.with_outcomes(names)``.
    path : str or path
        The file to write.
    tables : str or path, optional
        A folder for the report's tables. Each CSV file has its figures in full, with shares as
        fractions and with the columns' names and codes in place of labels. ``tables.tex`` has the
        tables as they are shown. A table copied from it needs the LaTeX packages ``array``,
        ``booktabs`` and ``longtable``.
    by : str or list of str, optional
        For the funder's report, the columns whose subgroups get estimates and response rates. Each
        column is taken separately. By default, the categorical covariates with up to 8 levels get
        estimates, and all the covariates get response rates. A numeric column with many values is
        cut into fifths. For a column that the plan lacks, pass ``follow_up.with_data(data)``.
    totals : dict or pandas.DataFrame, optional
        For the funder's report, the population's totals to rake the estimates to, as in
        `estimate`. The worst-case bounds and the Bayesian estimates are not raked.
    posterior : Posterior, optional
        The posterior behind a plan, to show its samplers' diagnostics.
    overwrite : bool, default False
        Replace an existing report and tables. Earlier analyst's notes are always replaced. Any
        other file with their name is left unchanged, with a warning.
    title : str, optional
        The study's title.
    labels : dict, optional
        For the funder's report, a label for each column that it names. These override the
        variable labels of a Stata, SPSS or REDCap file. A unit in the label of a tracing study's
        time, as in "Years since entry", is added to the times.

    Returns
    -------
    pathlib.Path
        The report. ``bayes_mnar.report.get_analyst_notes_path`` gives the path of the notes.

    Notes
    -----
    The figures are those of `estimate`, `mnar_test` and `bounds` with their defaults. The report
    calls the estimate under MAR "the usual adjustment". An outcome has the finding "bias found" if
    its adjusted p-value is below the test's level. It has "possible bias" if a diagnostic or an
    unplanned wave puts that test in doubt, or if only the interval for the bias excludes 0. A
    categorical outcome has the strongest finding of its categories.

    A subgroup with under 10 units, or fewer than 5 known outcomes, is suppressed. So are the
    uncorrected estimates of a subgroup with fewer than 5 respondents, and the name of an outcome's
    category that fewer than 5 units gave. A cut point that fewer than 10 units share is rounded.
    These rules do not stop a reader from inferring a suppressed subgroup's figures by subtraction.

    The funder's report exports these tables, where they apply:

    ======================================= =======================================================
    ``summary``, ``estimates``, ``bias``    Each outcome's three estimates, its bias and its test.
    ``estimates_by_subgroup``               The same estimates by outcome, column and subgroup, with
                                            the numbers of units and of known and recovered values.
    ``shares``, ``regression``              An ordinal outcome's levels, and a planned regression.
    ``flow``, ``items``                     The units' dispositions, and each outcome's answers.
    ``rates``, ``rates_by_subgroup``        AAPOR's response rates, and the cases behind them.
    ``covariates``, ``r_indicator``         How those who answered compare with the sample.
    ``waves``, ``looks``                    The estimates and the test after each wave.
    ``sensitivity``                         The shifts in the unsuccessful contacts' outcomes that
                                            change a finding, and the worst cases. At
                                            ``shift_to_no_clear_bias`` the interval for the bias
                                            reaches 0.
    ``posterior``, ``tipping_points``       The estimates under priors, and the tipping points.
    ``risks``, ``risks_by_*``, ``test``     A tracing study's risks and hazard ratio.
    ======================================= =======================================================

    The response rates are RR1 to RR4 of AAPOR's *Standard Definitions* (2023). A complete case gave
    every outcome, and a partial one answered but lacks some. Nonrespondents who are pending or have
    no status are of unknown eligibility. The text quotes RR2 if a column says who responded, and
    RR1 otherwise. A weighted rate uses any survey weights. After the follow-up, it also divides a
    contact's weight by its selection probability, and scales the contacts to the total of the
    nonrespondents that they were drawn from, within each subgroup.

    The R-indicator is 1 minus twice the standard deviation of the response probabilities, from a
    weighted logistic regression on the covariates (Schouten, Cobben and Bethlehem 2009). It is not
    adjusted for sampling noise, so many covariates in a small sample make it too low. It can fall
    after a follow-up that reaches some groups better than others.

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
    >>> (folder / "rates.csv").exists(), (folder / "report_analyst_notes.txt").exists()
    (True, True)
    """
    if not isinstance(subject, Subject):
        raise MnarError(
            "A report is written for a follow-up, a budget, a plan or a test result, not a "
            f"{type(subject).__name__}. Use plan.record(), draw_plan() or mnar_test() first."
        )
    study_title = check_title(title)
    if isinstance(subject, FollowUp):
        _require_subgroup_columns(subject, by)
        build_page = partial(build_nonresponse_page, subject, by, totals, labels=labels)
    elif isinstance(subject, LossTest):
        _require_subgroup_columns(subject.follow_up, by)
        build_page = partial(
            build_tracing_page, subject.follow_up, by, totals, subject, labels=labels
        )
    elif by is not None or totals is not None or labels is not None:
        raise MnarError(
            "by=, totals= and labels= apply only to the funder's report. Pass a follow-up, such as "
            "plan.record(answers), or leave them out."
        )
    else:
        build_page = partial(_build_technical_page, subject, posterior)
    return write_page(
        lambda: replace(build_page(), study_title=study_title),
        path,
        overwrite=overwrite,
        tables=tables,
    )


def _require_subgroup_columns(follow_up: FollowUp, by: str | Sequence[str] | None) -> None:
    """Refuse a column that only the study's table could have, if that table is not attached."""
    if follow_up.data is not None:
        return
    survey = follow_up.study.model.survey
    known_columns = [*follow_up.list_columns(), *(survey.columns if survey else ())]
    for column in read_by(by):
        if column not in known_columns:
            raise DataError(
                f"There is no column {column!r} here. {suggest_name(column, known_columns)} A plan "
                "holds only the model's columns. For another, pass follow_up.with_data(data)."
            )


def _build_technical_page(subject: TechnicalSubject, posterior: Posterior | None) -> Page:
    if isinstance(subject, RequiredBudget):
        return build_budget_page(subject)
    if isinstance(subject, TracingBudget):
        return build_tracing_budget_page(subject)
    if isinstance(subject, Plan):
        return build_plan_page(subject, posterior)
    return build_test_page(subject)


def write_page(
    build_page: Callable[[], Page],
    path: FilePath,
    *,
    overwrite: bool,
    tables: FilePath | None = None,
) -> Path:
    """Build a page and write it, with its tables in any folder `tables`. Return the page's path.

    The page is built only if its path is free, and nothing is written unless all the paths are. Any
    analyst's notes are written beside it, and a failure to write those is only a warning.
    """
    atomic.refuse_existing(Path(path).expanduser(), overwrite=overwrite)
    suffix = Path(path).suffix.lower()
    if suffix in _OTHER_DOCUMENT_SUFFIXES:
        warn(
            f"A report is HTML, so {Path(path).name} will not open as a {suffix} file. Name it "
            "with the ending .html, and print it from a browser to get a PDF."
        )
    with warnings.catch_warnings(), hold_warnings() as held_warnings:
        # A technical report repeats the checks for their plots, and has their warnings already.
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
    written = atomic.write_bytes(path, page.render_html().encode(), overwrite=overwrite)
    if page.analyst_notes is not None:
        write_analyst_notes([*page.analyst_notes, *held_warnings], written)
    return written


def is_report(path: Path) -> bool:
    """Return whether `path` is a report of ours, which a new one may replace."""
    if not path.is_file():
        return False
    with open(path, "rb") as stream:
        return GENERATOR_TAG.encode() in stream.read(_HEAD_BYTES)
