"""The nonresponse bias report: its figures against other calculations, and its files."""

import html
import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from fieldwork_support import collect_answers, draw_random_plan, generate_study
from matplotlib.figure import Figure

import bayes_mnar as bm
from bayes_mnar.analysis.response_rates import ResponseAnalysis, compute_aapor_rates
from bayes_mnar.cli import main
from bayes_mnar.errors import DataError, FileError, MnarError
from bayes_mnar.report.exports import export_tables
from bayes_mnar.report.page import Page, Section, format_cell
from bayes_mnar.report.response import tabulate_subgroup_rates

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
STATUSES = ["answered", "refused", "no contact", "ineligible", "pending"]
AWKWARD_LABELS = [
    "=1+1",
    "<script>a</script>",
    "[5] 50% & $x_{1}^2 #~ \\input{a} -- `b`",
    "\u6f22 \u00e9",
]


def generate_rows(n=1500, seed=1):
    """A weighted sample in which non-respondents have a higher y, and some respondents skip b."""
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=n), rng.choice(["u", "v"], n)
    y, b = x + rng.normal(size=n), 1.0 * (rng.random(n) < 0.3)
    responded = rng.random(n) > 1 / (1 + np.exp(0.5 + 0.4 * x - 0.8 * y - 0.6 * (g == "v")))
    rows = pd.DataFrame({"id": range(n), "x": x, "g": g, "y": y, "b": b, "first": responded})
    rows["w"], rows["chance"] = rng.uniform(1, 4, n), np.where(g == "u", 0.3, 0.6)
    rows["asked"] = ~responded & (rng.random(n) < rows["chance"])
    status = rng.choice(STATUSES, n, p=[0.7, 0.1, 0.1, 0.05, 0.05])
    rows["status"] = np.where(rows["asked"], status, "")
    rows.loc[rng.random(n) < 0.1, "b"] = np.nan
    return rows


def make_external_follow_up(rows, formula="y + b ~ x + g", **design):
    rows = rows.copy()
    rows.loc[~rows["first"] & (rows["status"] != "answered"), ["y", "b"]] = np.nan
    outcome_side, covariate_side = formula.split("~")
    models = [
        bm.SelectionModel(
            f"{name} ~{covariate_side}",
            family="bernoulli" if name == "b" else "normal",
            survey=bm.Survey(weights="w"),
        )
        for name in outcome_side.replace("+", " ").split()
    ]
    design = design or {"approached": "asked", "probability": "chance", "status": "status"}
    return bm.external_follow_up(models, rows, answered="first", id="id", **design)


def read_report_text(path):
    page = path.read_text(encoding="utf-8").partition("<body>")[2]
    text = html.unescape(re.sub(r"<[^>]*>", " ", page))
    assert not re.search(r"\binf\b|\bnan\b|\de-\d|r\(x\)|`|\bNone\b(?! of)", text)
    return " ".join(text.split())


@pytest.fixture(scope="module")
def rows():
    return generate_rows()


@pytest.fixture(scope="module")
def follow_up(rows):
    return make_external_follow_up(rows)


@pytest.fixture(scope="module")
def two_wave_follow_up(tmp_path_factory):
    """Two of three planned waves for two outcomes, without a column of who responded."""
    complete = generate_rows(700)
    data = complete.assign(
        y=complete["y"].where(complete["first"]), b=complete["b"].where(complete["first"])
    )
    models = [bm.SelectionModel("y ~ x"), bm.SelectionModel("b ~ x", family="bernoulli")]
    plan = bm.draw_plan(bm.Region({}), data, model=models, id="id", waves=[60, 60, 80], seed=7)
    answers = complete[["id", "y", "b"]].fillna(0)
    plan = plan.record(answers.loc[plan.contacts.index]).next_wave()
    return plan.record(answers.loc[plan.contacts.index[10:]])


def test_aapors_formulas():
    rates = compute_aapor_rates(np.array([500.0, 50, 150, 100, 120, 200]))  # So e is 800 / 1,000.
    assert list(rates.values()) == pytest.approx([500 / 920, 550 / 920, 500 / 896, 550 / 896])


def test_the_rates_equal_a_count_by_hand(rows, follow_up):
    answered = rows["first"] | (rows["status"] == "answered")
    code = rows["status"].map({"refused": "R", "no contact": "NC", "ineligible": "X"}).fillna("U")
    code = code.mask(answered, np.where(rows["b"].isna(), "P", "I"))

    def compute_rates(weight, code):
        counts = weight.groupby(code).sum().reindex(["I", "P", "R", "NC", "U", "X"], fill_value=0)
        e = 1 - counts["X"] / counts.drop("U").sum()
        all_cases, estimated_eligible = (
            counts.drop("X").sum(),
            counts.drop(["X", "U"]).sum() + e * counts["U"],
        )
        return [
            counts["I"] / all_cases,
            (counts["I"] + counts["P"]) / all_cases,
            counts["I"] / estimated_eligible,
            (counts["I"] + counts["P"]) / estimated_eligible,
        ]

    def compute_two_phase_weights(group_rows):
        raised = group_rows["w"] / group_rows["chance"] * group_rows["asked"]
        return group_rows["w"].where(
            group_rows["first"], raised * group_rows["w"][~group_rows["first"]].sum() / raised.sum()
        )

    ones, stage_one_code, response = (
        rows["w"] * 0 + 1,
        code.where(rows["first"], "U"),
        ResponseAnalysis(follow_up),
    )
    expected = [
        *(compute_rates(weight, stage_one_code) for weight in (ones, rows["w"])),
        *(
            compute_rates(weight * rows["asked"], code)
            for weight in (ones, compute_two_phase_weights(rows))
        ),
        *(compute_rates(weight, code) for weight in (ones, compute_two_phase_weights(rows))),
    ]
    assert response.compute_rates().to_numpy() == pytest.approx(np.array(expected))
    table = tabulate_subgroup_rates(response, ["g"])
    for level, group_rows in rows.groupby("g"):
        rate = table.loc[("g", level), "both stages, weighted"]
        assert rate == pytest.approx(
            compute_rates(compute_two_phase_weights(group_rows), code[group_rows.index])[1]
        )


def test_a_group_without_contacts_keeps_its_rate(rows, follow_up):
    rates = ResponseAnalysis(follow_up).compute_rates(~rows["asked"].to_numpy())["RR2"]
    assert rates["both stages", "weighted"] == pytest.approx(rates["stage one", "weighted"])
    assert rates["the contacts alone"].isna().all()


def test_a_further_column_of_measurements_is_cut_into_fifths(follow_up):
    assert tabulate_subgroup_rates(ResponseAnalysis(follow_up), ["w"])[
        "units"
    ].tolist() == pytest.approx([300] * 5, abs=1)


def test_without_the_list_of_contacts_each_answer_counts_for_its_multiple(rows):
    follow_up = make_external_follow_up(rows.assign(w=1.0), "y ~ x + g", approached=0.5)
    table = tabulate_subgroup_rates(ResponseAnalysis(follow_up), ["g"])
    for level, group_rows in rows.groupby("g"):
        expected = (
            group_rows["first"].sum() + 2 * (group_rows["status"] == "answered").sum()
        ) / len(group_rows)
        assert table.loc[("g", level), "both stages, weighted"] == pytest.approx(
            min(expected, 1), abs=0.002
        )  # The number of contacts is rounded.


def test_the_r_indicator_and_the_means_equal_statsmodels(rows, follow_up):
    terms = sm.add_constant(np.column_stack([rows["x"], rows["g"] == "v"]))
    family = sm.families.Binomial()
    chances = sm.GLM(1.0 * rows["first"], terms, family, freq_weights=rows["w"]).fit().fittedvalues
    spread = sm.stats.DescrStatsW(chances, rows["w"] / rows["w"].mean(), ddof=1).std
    response = ResponseAnalysis(follow_up)
    before, after = response.compute_r_indicators()["R-indicator"]
    assert before == pytest.approx(1 - 2 * spread, abs=1e-5) and before < after < 1
    recovered = rows[rows["status"] == "answered"]
    assert response.compare_covariate_means().loc[
        ("x", "mean"), ["respondents", "recovered"]
    ].tolist() == (
        pytest.approx(
            [
                np.average(rows["x"], weights=rows["w"] * rows["first"]),
                np.average(recovered["x"], weights=recovered["w"] / recovered["chance"]),
            ]
        )
    )


@pytest.mark.slow
def test_the_report_holds_the_analyses_own_figures(follow_up, tmp_path):
    totals = {"g": {"u": 1000, "v": 3000}}
    text = read_report_text(
        bm.write_report(follow_up, tmp_path / "r.html", tables=tmp_path, totals=totals)
    )
    assert "These results are provisional." in text
    assert f"{follow_up.pending.sum()} contacts is still pending" in text
    assert "nonresponse bias in 1 of the 2 outcomes (y), even after" in text
    assert "too low" in text and "RR4" in text
    assert "allows for sampling weights" in text and "raked" in text and bm.__version__ in text
    tables = {path.stem: pd.read_csv(path, index_col=0) for path in tmp_path.glob("*.csv")}
    estimates, test = bm.estimate(follow_up, totals=totals), bm.mnar_test(follow_up).to_frame()
    for name, source, columns in (
        ("estimates", estimates.to_frame(), ["respondents", "mar", "estimate", "low", "high"]),
        ("bias", estimates.to_frame(), ["bias", "bias_low", "bias_high"]),
        ("bias", test, ["pvalue", "adjusted_pvalue"]),
        ("sensitivity", estimates.tipping_point(), ["shift", "shift_to_interval"]),
    ):
        assert tables[name][columns].to_numpy() == pytest.approx(source[columns].to_numpy())
    worst_case = bm.bounds(follow_up, outcomes="b").to_frame().iloc[0]
    assert tables["sensitivity"].loc["b", "upper"] == pytest.approx(worst_case["upper"])
    flow = tables["flow"].set_index("disposition", append=True)["units"]
    assert flow["Follow-up"].iloc[1:].sum() == flow["Follow-up", "contacted"]
    n_not_contacted = flow["Stage one", "did not respond"] - flow["Follow-up", "contacted"]
    assert flow["Not followed up"].sum() == n_not_contacted
    with pytest.raises(FileError, match="already exists"):
        bm.write_report(follow_up, tmp_path / "other.html", tables=tmp_path)
    assert not (tmp_path / "other.html").exists()


@pytest.mark.slow
def test_an_outcome_with_nothing_recovered_keeps_its_row(rows, tmp_path):
    follow_up = make_external_follow_up(rows.assign(b=rows["b"].where(rows["first"])))
    text = read_report_text(bm.write_report(follow_up, tmp_path / "r.html"))
    assert "not tested" in text and "We tested whether y was missing" in text


@pytest.mark.slow
def test_the_command_reports_each_wave(two_wave_follow_up, tmp_path, capsys):
    plan = two_wave_follow_up.save(tmp_path / "plan.json")
    with pytest.raises(SystemExit, match="0"):
        main(["report", str(plan), "--tables", str(tmp_path / "tables"), "--json"])
    text = read_report_text(tmp_path / "nonresponse.html")
    assert json.loads(capsys.readouterr().out)["answer"] in text
    assert "with the seed 7" in text and "in 2 waves" in text
    table = pd.read_csv(tmp_path / "tables/waves.csv", index_col=["wave", "outcome"])
    for wave in (1, 2):
        expected = bm.estimate(two_wave_follow_up.after(wave)).to_frame()["estimate"]
        assert table.loc[wave, "estimate"].tolist() == pytest.approx(expected.tolist())
    rates = pd.read_csv(tmp_path / "tables/rates.csv", index_col=[0, 1])
    assert (rates.loc["both stages", "RR2"] >= rates.loc["stage one", "RR2"]).all()


@pytest.mark.slow
def test_an_external_follow_up_has_the_report_from_the_command_line(rows, tmp_path):
    known = rows["first"] | (rows["status"] == "answered")
    rows.assign(y=rows["y"].where(known)).to_csv(tmp_path / "a.csv", index=False)
    flags = ["--formula", "y ~ x + g", "--answered", "first", "--approached", "asked"]
    flags += ["--probability", "chance", "--bias-report", str(tmp_path / "r.html"), "--overwrite"]
    for _ in range(2):
        with pytest.raises(SystemExit, match="0"):
            main(["external", str(tmp_path / "a.csv"), *flags, "--tables", str(tmp_path)])
    assert "nonresponse bias in y" in read_report_text(tmp_path / "r.html")


@pytest.mark.slow
def test_the_reports_of_a_plan_and_a_test_take_several_outcomes_and_waves(
    two_wave_follow_up, tmp_path
):
    text = read_report_text(bm.write_report(two_wave_follow_up.plan, tmp_path / "plan.html"))
    assert "for y and b Follow up 60 more of" in text and "in wave 2 of 3" in text
    text = read_report_text(
        bm.write_report(bm.mnar_test(two_wave_follow_up), tmp_path / "test.html")
    )
    assert "allowing for 2 outcomes and 3 planned" in text and "The waves" in text


def test_options_that_do_not_apply_are_refused(two_wave_follow_up, tmp_path):
    with pytest.raises(MnarError, match="Pass a follow-up"):
        bm.write_report(two_wave_follow_up.plan, tmp_path / "r.html", by="x")
    with pytest.raises(DataError, match="no column 'z'"):
        bm.write_report(two_wave_follow_up, tmp_path / "r.html", by="z")


def test_users_text_stays_text(rows, tmp_path):
    follow_up = make_external_follow_up(
        rows.assign(h=np.resize(AWKWARD_LABELS, len(rows))), "y ~ x + g"
    )
    follow_up = replace(follow_up, notes=("<img src=x>",))
    page = bm.write_report(follow_up, tmp_path / "r.html", tables=tmp_path, by="h").read_text(
        "utf-8"
    )
    assert "<script" not in page and "<img src=x" not in page
    assert all(label in html.unescape(page) for label in AWKWARD_LABELS)
    assert set(pd.read_csv(tmp_path / "rates_by_subgroup.csv")["group"]) == {
        "'=1+1",
        *AWKWARD_LABELS[1:],
    }
    assert "\\input" not in (tmp_path / "tables.tex").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs TeX"
)
def test_the_latex_compiles_and_prints_users_text(tmp_path):
    table = pd.DataFrame({"a_b": [1.0, np.inf, np.nan, 1e-16], "p": 1e-20}, AWKWARD_LABELS)
    page = Page("", "", Section("Summary").add_table(table, AWKWARD_LABELS[2]), (), ())
    (tmp_path / "t.tex").write_bytes(export_tables(page.tables)["tables.tex"])
    for command in (["pdflatex", "-halt-on-error", "t.tex"], ["pdftotext", "t.pdf"]):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, input=b"")
    printed = (tmp_path / "t.txt").read_text("utf-8")
    assert all(
        text in printed
        for text in (AWKWARD_LABELS[1], "[5] 50% & $x_{1}^2", "\\input{a} --", "6F22")
    )


def test_cells_have_no_exponents():
    values = [1.11e-16, 2.5e-5, np.inf, np.nan, 12345, True]
    expected = ["1.11 \u00d7 10^-16", "0.000025", "inf", "-", "12,345", "yes"]
    assert list(map(format_cell, values)) == expected


def test_a_binary_outcome_is_drawn_as_shares(two_wave_follow_up):
    follow_up = two_wave_follow_up.of("b")
    bars = bm.mnar_test(follow_up).plot(Figure().subplots(), kind="outcomes").containers
    assert sum(bars[0].datavalues) == pytest.approx(100)
    assert bars[1].datavalues[1] == pytest.approx(100 * np.nanmean(follow_up.values))


@pytest.mark.parametrize("family", ["bernoulli", "ordinal"])
def test_the_check_draws_observed_and_fitted_shares(rows, family):
    level = np.digitize(rows["y"], [0] if family == "bernoulli" else [0, 1])
    data = rows.assign(y=pd.Series(level).where(rows["first"]))
    check = bm.check(bm.SelectionModel("y ~ g", family=family), data)
    fitted, observed = check.plot_residuals(Figure().subplots()).lines[:2]
    shares = 100 * (data.dropna(subset="y")["y"] > 0).groupby(data["g"]).mean()
    assert sorted(observed.get_ydata()) == pytest.approx(sorted(shares))
    assert fitted.get_ydata() == pytest.approx(observed.get_ydata(), abs=3)


@pytest.mark.slow
def test_a_raked_report_says_that_its_worst_case_is_not_raked_and_that_it_is_no_pdf(
    follow_up, tmp_path
):
    with pytest.warns(bm.MnarWarning, match="will not open as a .pdf file"):
        path = bm.write_report(follow_up, tmp_path / "r.pdf", totals={"g": {"u": 900, "v": 2800}})
    assert "so the corrected estimate can lie outside it" in read_report_text(path)


def test_columns_that_cannot_serve_get_a_remedy(follow_up, tmp_path):
    with pytest.raises(DataError, match="'first' says who responded"):
        bm.write_report(follow_up, tmp_path / "r.html", totals={"first": {True: 9, False: 9}})
    with pytest.raises(DataError, match="with_data"):
        bm.write_report(replace(follow_up, data=None), tmp_path / "r.html", by="site")


@pytest.mark.slow
def test_a_transformed_outcome_is_reported_in_its_own_units(rows, tmp_path):
    follow_up = make_external_follow_up(rows.assign(y=np.exp(rows["y"] / 3)), "np.log(y) ~ x")
    bm.write_report(follow_up, tmp_path / "r.html", tables=tmp_path)
    mean = bm.estimate(follow_up).table.loc["mean"]
    shift = pd.read_csv(tmp_path / "sensitivity.csv")["shift"].item()
    assert mean["estimate"] + shift * mean["per_shift"] == pytest.approx(mean["mar"])


@pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
def test_the_methods_do_not_list_an_outcome_s_categories_as_further_terms(tmp_path):
    data, complete = generate_study()
    complete["party"] = np.random.default_rng(0).choice(["a", "b", "c"], len(data))
    data["party"] = complete["party"].mask(data["y"].isna())
    model = bm.SelectionModel("party ~ age", family="categorical")
    plan = draw_random_plan(data, model, n_recover=100)
    follow_up = plan.record(collect_answers(plan, complete, ["party"]))
    assert "had the terms" not in bm.write_report(follow_up, tmp_path / "a.html").read_text("utf-8")
