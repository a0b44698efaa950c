"""What a funder's report shows and withholds, on generated studies, and the analyst's notes."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from fieldwork_support import draw_random_plan
from tracing_support import generate_cohort, plan_tracing, trace

import bayes_mnar as bm
from bayes_mnar.errors import DataError, MnarError, warn
from bayes_mnar.notes import SERIOUS_KINDS, Kind, Note, Severity
from bayes_mnar.report import get_analyst_notes_path
from bayes_mnar.report.disclosure import describe_cut_points, round_down
from bayes_mnar.report.labels import Labels
from bayes_mnar.report.limitations import LIMITATIONS_BY_KIND
from bayes_mnar.report.nonresponse import build_nonresponse_page
from bayes_mnar.report.page import Page, Section
from bayes_mnar.report.writing import write_page

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
ID_PREFIX = "QZX-"
WILD_VALUE = 987654.0
FIGURES = ["respondents", "mar", "estimate", "se", "low", "high", "bias", "bias_low", "bias_high"]


class Report:
    """A report that was written with its tables, and its files as text."""

    def __init__(self, subject, folder, **options):
        self.folder = folder / "tables"
        self.path = bm.write_report(subject, folder / "r.html", tables=self.folder, **options)
        self.html = re.sub(r'src="data:[^"]*"', "", self.path.read_text("utf-8"))
        body = re.sub(r"<[^>]*>", " ", self.html.partition("<body>")[2])
        self.text = " ".join(html.unescape(body).split())
        self.main = self.text.partition(" Appendix A1.")[0]
        self.summary = self.text.partition("What was done")[0]
        self.exported = "".join(path.read_text("utf-8") for path in self.folder.iterdir())
        self.notes = get_analyst_notes_path(self.path).read_text("utf-8")

    def read_table(self, name, n_labels=1):
        return pd.read_csv(self.folder / f"{name}.csv", index_col=list(range(n_labels)))

    def read_subgroups(self):
        return self.read_table("estimates_by_subgroup", 3).sort_index()


def generate_survey(size=600):
    """Return stage one and the complete table. Four units live on the "Isle of Few"."""
    rng = np.random.default_rng(1)
    complete = pd.DataFrame({"id": [f"{ID_PREFIX}{number}" for number in range(size)]})
    complete["age"] = rng.normal(50, 10, size)
    complete["sex"] = rng.choice(["F", "M"], size)
    complete["region"] = rng.choice(["north", "south", "west"], size)
    complete["tenure"] = rng.choice(["owner", "tenant"], size)
    complete["y"] = complete["age"] + rng.normal(0, 10, size)
    complete["party"] = rng.choice(["Blue", "Green", "Red"], size)
    is_missing = rng.random(size) < 0.4
    complete.loc[np.flatnonzero(~is_missing)[:4], "region"] = "Isle of Few"
    data = complete.copy()
    data.loc[is_missing, ["y", "party"]] = np.nan
    return data, complete


def follow_up_with(data, complete, model, outcomes=("y",), share=1.0):
    plan = draw_random_plan(data, model, n_recover=120)
    answers = complete.loc[plan.contacts.index, ["id", *outcomes]]
    return plan.record(answers.sample(frac=share, random_state=1)).with_data(data)


@pytest.fixture(scope="module")
def survey():
    return generate_survey()


@pytest.fixture(scope="module")
def follow_up(survey):
    return follow_up_with(*survey, "y ~ age + sex + region + tenure")


@pytest.fixture(scope="module")
def report(follow_up, tmp_path_factory):
    labels = {"y": "Weekly <b>hours</b>", "sex": "Sex at birth"}
    return Report(follow_up, tmp_path_factory.mktemp("survey"), title="Work & pay", labels=labels)


@pytest.fixture(scope="module")
def traced():
    """A tracing study in which one patient's traced time is wild, and the id of that patient."""
    data, complete = generate_cohort(900)
    for table in (data, complete):
        table["id"] = ID_PREFIX + table["id"].astype(str)
        table["site"] = np.where(table.index < 3, "Isle of Few", table["sex"] + " ward")
    plan = plan_tracing(data, "Surv(time, dead) ~ age + sex", n_recover=120)
    answers = trace(plan, complete).iloc[10:].copy()
    answers.iloc[0, 1:] = [WILD_VALUE, 0]
    return plan.record(answers).with_data(data), answers["id"].iloc[0]


def assert_nothing_is_disclosed(report):
    for text in (report.html, report.exported):
        assert ID_PREFIX not in text and "Isle of Few" not in text
        assert not re.search(r"987,?654|9\.87\d*e", text)
    assert not re.search(r"\bpsi\b|\w\(\)|\w=|--\w|\w_\w|\b(nan|inf|None)\b", report.main)
    assert "ids" in report.notes.splitlines()[0] and "not for sending" in report.notes


def test_a_survey_s_ids_and_wild_value_are_only_in_the_analyst_s_notes(survey, tmp_path):
    data, complete = survey
    plan = draw_random_plan(data, "y ~ age + region", n_recover=120)
    answers = complete.loc[plan.contacts.index[10:], ["id", "y"]]
    answers.iloc[0, 1] = WILD_VALUE
    report = Report(plan.record(answers), tmp_path)
    assert_nothing_is_disclosed(report)
    assert answers["id"].iloc[0] in report.notes and "987,654" in report.notes
    assert "Suspect values." in report.main and "10 of the 120 contacts did not" in report.main
    assert re.search(r"raised \d+ further technical warnings?, which the study team", report.main)


def test_a_tracing_study_s_ids_and_wild_value_are_only_in_the_analyst_s_notes(traced, tmp_path):
    follow_up, wild_id = traced
    warning = Note(f"The time of {wild_id} is {WILD_VALUE:,.0f}.", severity=Severity.WARNING)
    follow_up = replace(follow_up, notes=(*follow_up.notes, warning))
    labels = {"dead": "Death", "time": "Years in the cohort"}
    report = Report(bm.mnar_test(follow_up), tmp_path, by=["sex", "site"], labels=labels)
    assert_nothing_is_disclosed(report)
    assert warning in report.notes and "1 subgroup is left out" in report.main
    assert "risk of \u201cDeath\u201d by 5 years is" in report.summary
    expected = bm.estimate(follow_up, by="sex").to_frame().loc["risk by 5, sex = M", FIGURES]
    row = report.read_subgroups().loc[("risk by 5", "sex", "M"), FIGURES]
    np.testing.assert_allclose(row, expected)


def test_a_small_subgroup_is_suppressed_and_no_cut_point_is_a_unit_s_value(report, survey):
    assert_nothing_is_disclosed(report)
    assert "under 10 units" in report.main and "1 subgroup is left out" in report.main
    fifths = report.read_table("rates_by_subgroup", 2).loc["age"]
    assert fifths["units"].tolist() == pytest.approx([120] * 5, abs=1)
    assert re.fullmatch(r"up to about \d\d", fifths.index[0])


def test_only_a_cut_point_that_many_share_is_exact():
    values = np.array([*[0.0] * 10, 1234.56, 5678.9, 9999.0])
    assert describe_cut_points(values[9:12], values) == ["0", "about 1000", "about 6000"]
    assert [round_down(time) for time in (0.0, 0.0567, 4.3219, 1287.0)] == [0, 0.056, 4.3, 1200]


def test_the_subgroups_equal_those_of_estimate(report, follow_up):
    table = report.read_subgroups().loc["y"]
    assert set(table.index.unique("covariate")) == {"sex", "region", "tenure"}
    for (column, group), row in table.iterrows():
        expected = bm.estimate(follow_up, by=column).to_frame().loc[f"mean, {column} = {group}"]
        np.testing.assert_allclose(row[FIGURES], expected[FIGURES])
    assert "north" in report.main and "tenant" not in report.main and "tenant" in report.text


def test_subgroups_are_raked_and_need_recovered_outcomes_for_an_interval(follow_up, tmp_path):
    is_aside = ~follow_up.recovered & (np.arange(600) % 5 == 0)
    part = np.where(is_aside, "aside", np.where(np.arange(600) % 2, "odd", "even"))
    follow_up = follow_up.with_data(follow_up.data.assign(part=part))
    totals = {"sex": {"F": 700, "M": 300}}
    table = Report(follow_up, tmp_path, by=["part", "age"], totals=totals).read_subgroups().loc["y"]
    expected = bm.estimate(follow_up, by="part", totals=totals).to_frame()
    row = table.loc[("part", "odd"), FIGURES]
    np.testing.assert_allclose(row, expected.loc["mean, part = odd", FIGURES])
    assert table.loc[("part", "aside"), ["low", "high"]].isna().all()
    assert len(table.loc["age"]) == 5 and table.loc["age", "low"].notna().all()


def test_the_title_and_the_labels_are_shown_as_text(report):
    assert "<h1>Work &amp; pay</h1>" in report.html and "<b>" not in report.html
    assert "Weekly <b>hours</b> (mean)" in report.summary and "Sex at birth" in report.main
    assert report.read_table("summary").index.tolist() == ["y"]


def test_the_main_part_comes_before_the_appendix(report):
    headings = re.findall("<h2>(.*)</h2>", report.html)
    assert headings == ["What was done", "Estimates", "Limitations", "Methods", "Appendix"]


def test_a_saved_plan_keeps_the_labels_of_a_stata_file(survey, tmp_path):
    data, complete = survey
    table = data[["id", "y"]].assign(sex=1 + (data["sex"] == "M"))
    labels = {"column_labels": ["Case", "Hours worked", "Sex of respondent"]}
    labels["variable_value_labels"] = {"sex": {1: "Female", 2: "Male"}}
    pyreadstat.write_dta(table, tmp_path / "study.dta", **labels)
    plan = draw_random_plan(bm.read_data(tmp_path / "study.dta", id="id"), "y ~ sex", n_recover=99)
    answers = complete.loc[complete["id"].isin(plan.contacts["id"]), ["id", "y"]]
    stored = bm.load_plan(plan.record(answers).save(tmp_path / "plan.json"))
    report = Report(stored.record(), tmp_path, labels={"y": "Paid hours"})
    assert "Sex of respondent Female" in report.main and "Paid hours (mean)" in report.summary
    assert "Hours worked" not in report.text


def test_labels_and_titles_that_cannot_be_used_are_refused(follow_up, tmp_path):
    path = tmp_path / "r.html"
    with pytest.raises(DataError, match=r"labels= names 'agee'.*Did you mean 'age'"):
        bm.write_report(follow_up, path, labels={"agee": "Age"})
    for options in ({"labels": ["age"]}, {"labels": {"age": 1}}, {"title": 1}):
        with pytest.raises(MnarError, match=f"{next(iter(options))}="):
            bm.write_report(follow_up, path, **options)
    with pytest.raises(MnarError, match="Pass a follow-up"):
        bm.write_report(follow_up.plan, path, labels={"age": "Age"})
    assert not list(tmp_path.iterdir())


def test_a_technical_report_takes_a_title_and_keeps_its_notes(follow_up, tmp_path):
    plan = replace(follow_up.plan, notes=("A note on QZX-1.",))
    path = bm.write_report(plan, tmp_path / "plan.html", title="Work")
    page = path.read_text("utf-8")
    assert "<h1>Work</h1>" in page and "A note on QZX-1." in page
    assert not get_analyst_notes_path(path).exists()


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("C(arm)[T.2]", "Arm: Control"),
        ("arm", "Arm: Control against Treatment"),
        ("site[T.a:b]:np.log(age)", "site: a:b \u00d7 log(Age)"),
        ("Intercept", "Intercept"),
    ],
)
def test_a_coefficient_is_named_by_its_labels(term, name):
    labels = Labels({"arm": "Arm", "age": "Age"}, {"arm": {1: "Treatment", 2: "Control"}})
    assert labels.name_term(term, ["arm", "age", "site"]) == name


def test_a_planned_regression_leaves_out_a_small_category(survey, tmp_path):
    data, complete = survey
    plan = bm.auto_plan(data, "y ~ region", id="id", target="y ~ region", n_recover=120, seed=1)
    report = Report(plan.record(complete.loc[plan.contacts.index, ["id", "y"]]), tmp_path)
    assert_nothing_is_disclosed(report)
    assert "Intercept" not in report.exported and "region: north" in report.main


def test_a_categorical_outcome_counts_once_and_a_rare_category_is_not_named(survey, tmp_path):
    data, complete = (table.copy() for table in survey)
    is_missing = data["y"].isna()
    complete.loc[is_missing & (complete.index % 4 > 0), "party"] = "Red"
    complete.loc[is_missing, "y"] += 10
    data.loc[data.index[~is_missing][:2], "party"] = "Loony"
    models = [bm.SelectionModel("y ~ age"), bm.SelectionModel("party ~ age", family="categorical")]
    report = Report(follow_up_with(data, complete, models, ["y", "party"]), tmp_path)
    assert "bias in both outcomes" in report.summary
    assert report.summary.count("bias found") == 2
    assert all(name in report.summary for name in ("Blue", "Green", "Red", "rare category 1"))
    assert "Loony" not in report.html + report.exported


def test_twelve_outcomes_are_all_in_the_summary(survey, tmp_path):
    names = [f"item{letter}" for letter in "ABCDEFGHIJKL"]
    items = pd.DataFrame(np.random.default_rng(2).normal(size=(600, 12)), columns=names)
    data = survey[0].join(items.mask(survey[0]["y"].isna()))
    models = [bm.SelectionModel(f"{name} ~ sex") for name in names]
    report = Report(follow_up_with(data, survey[1].join(items), models, names), tmp_path)
    assert all(f"{name} (mean)" in report.summary for name in names)
    assert report.read_table("summary").index.tolist() == names
    assert len(report.read_subgroups()) == 24
    assert "itemL (mean)" not in report.main.removeprefix(report.summary)


def test_every_serious_kind_has_its_limitation(follow_up):
    assert LIMITATIONS_BY_KIND.keys() >= SERIOUS_KINDS
    note = Note("Private wording.", Kind.INVALID_SCHEME, Severity.SERIOUS)
    page = build_nonresponse_page(replace(follow_up, notes=(note,)), "sex")
    text = page.render_html()
    assert "Selection was not as designed." in text and note not in text
    assert note in page.notes and note in page.analyst_notes


def test_a_study_without_a_test_or_estimates_shows_no_error_text(survey, tmp_path):
    report = Report(follow_up_with(*survey, "y ~ age + sex", share=0.01), tmp_path)
    assert_nothing_is_disclosed(report)
    assert "No corrected estimate could be computed for y." in report.main
    assert "There are no estimates." in report.notes
    assert report.read_table("covariates", 2)["recovered"].isna().all()


def build_page_with_warning():
    warn("First raised while building.")
    return Page("", "", Section("Summary"), (), (), analyst_notes=[Note("Chosen.", Kind.CHOICE)])


def test_earlier_notes_are_replaced_and_new_warnings_reach_them(tmp_path):
    notes = tmp_path / "r_analyst_notes.txt"
    for _ in range(2):
        write_page(build_page_with_warning, tmp_path / "r.html", overwrite=False).unlink()
        text = notes.read_text("utf-8")
        assert "First raised while building." in text and "Chosen." in text and "stale" not in text
        notes.write_text(text + "stale", "utf-8")


@pytest.mark.parametrize("is_folder", [False, True])
def test_another_file_with_the_name_of_the_notes_is_left_alone(tmp_path, is_folder):
    notes = tmp_path / "r_analyst_notes.txt"
    if is_folder:
        notes.mkdir()
    else:
        notes.write_text("Mine.")
    with pytest.warns(bm.MnarWarning, match="another file is named r_analyst_notes.txt"):
        assert write_page(build_page_with_warning, tmp_path / "r.html", overwrite=True).exists()
    assert is_folder or notes.read_text() == "Mine."


def test_a_wide_table_is_split_into_blocks_with_all_its_columns():
    table = pd.DataFrame(1234567, ["a", "b"], [f"column {number}" for number in range(20)])
    blocks = Section("Wide").add_table(table).parts[0].blocks
    assert len(blocks) > 1 and all(block.rows[1].labels[0].text == "b" for block in blocks)
    assert [cell.text for block in blocks for cell in block.headings[1:]] == list(table)
