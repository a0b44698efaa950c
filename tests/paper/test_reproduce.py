"""The reproduction of the paper, on few replicates and at few values of c1."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from bayes_mnar.errors import DataError, FileError, MnarError
from bayes_mnar.paper import SECTIONS, examples, reproduce
from bayes_mnar.paper.examples import Settings
from bayes_mnar.parameter_draws.model_file import load_scenario

Z = 4  # Every tolerance is this many Monte Carlo standard errors.


def compute_section(name, replicates, c1, **options):
    """A section's table, after checking that its plot has labelled axes."""
    table = SECTIONS[name].compute_table(Settings(replicates, seed=1, workers=1, c1=c1, **options))
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in SECTIONS[name].plot_table(table).axes)
    return table


def compute_power_gain(table, better, worse):
    """The difference in power, in standard errors."""
    rows = table.set_index("design").loc[[better, worse]]
    return -rows["power"].diff().iloc[1] / np.hypot(*rows["power_se"])


def test_only_the_invalid_schemes_lose_the_level():
    table = compute_section("type_one_error", 500, (0.5,))
    valid, inflated = (
        table[table["valid"]],
        table[~table["valid"] & (table["case"] == "Scenario 2")],
    )
    assert valid["type_one_error"].tolist() == pytest.approx(
        [0.05] * 2, abs=Z * (0.0475 / 500) ** 0.5
    )
    assert len(inflated) == 2 and (inflated["type_one_error"] > 0.9).all()


def test_both_algorithms_lower_the_mse():
    table = compute_section("example1", 3000, (0.3,)).set_index("design")
    errors = np.hypot(table["mse_se"], table.loc["random", "mse_se"])
    gains = (table.loc["random", "mse"] - table["mse"]) / errors
    assert (gains[["Algorithm 1b", "Algorithm 2b"]] > Z).all()


def test_the_designs_gain_power_under_the_probit_link_and_with_an_interaction():
    table = compute_section("probit", 400, (0.2,))
    assert compute_power_gain(table[table["case"] == "probit"], "Algorithm 2a", "random") > Z
    table = compute_section("examples3_4", 400, (0.2,))
    assert compute_power_gain(table[table["case"] == "Example 3"], "Algorithm 1b", "random") > Z


def test_table_1_is_met_with_the_psi_of_its_last_row():
    rows = compute_section("table1", 600, (0.1,)).query("true_psi == -0.085")
    assert rows["paper"].tolist() == [-2.244, 0.199, -0.072]
    assert ((rows["estimate"] - rows["paper"]).abs() < Z * rows["estimate_se"]).all()


@pytest.mark.slow
def test_table_2_has_the_papers_rows_and_a_robust_one():
    table = compute_section("table2", 600, (0.3,)).set_index("design")
    assert len(table) == 19 and table["paper"].count() == 18
    assert table.loc[["optimal", "random", "(2, 2)"], "paper"].tolist() == [0.595, 0.493, 0.507]
    error = (0.25 / 600) ** 0.5
    for name, published in (("optimal", 0.595), ("random", 0.493), ("robust", 0.595)):
        assert table.loc[name, "power"] == pytest.approx(published, abs=Z * error)


def test_the_nlsy_results_say_where_their_rows_come_from():
    generated = compute_section("nlsy", 300, (0.2,))
    assert generated["source"].str.contains("generated").all()
    assert (
        compute_power_gain(generated[generated["case"] == "Scenario A"], "Algorithm 2b", "random")
        > Z
    )
    user_rows = examples.impose_nlsy_mechanisms(load_scenario("nlsy_a").generate(seed=1)[1])
    assert (
        compute_section("nlsy", 20, (0.2,), nlsy=user_rows)["source"]
        .str.contains("your rows")
        .all()
    )
    # Missingness falls with income in A and rises in B, and each recovers where it is rare.
    ends_a, ends_b = compute_section("nlsy_endpoints", 1, (0.2,))[["low", "high"]].to_numpy()
    assert 10 < ends_a[0] < ends_b[1] < 11 and (ends_b[0], ends_a[1]) == (-np.inf, np.inf)


@pytest.mark.slow
def test_files_are_written_and_never_replaced_unasked(tmp_path):
    result = reproduce(tmp_path / "out", only="regions", seed=1)
    csv, png = result.files
    assert sorted((tmp_path / "out").iterdir()) == [csv, png] and "regions.csv" in repr(result)
    assert pd.read_csv(csv)["noncentrality"][0] == pytest.approx(3.416, abs=1e-3)
    assert imread(png).std() > 0
    csv.write_text("mine")
    with pytest.raises(FileError, match="overwrite"):
        reproduce(tmp_path / "out")
    assert csv.read_text() == "mine" and len(list((tmp_path / "out").iterdir())) == 2
    reproduce(tmp_path / "out", only=["regions"], overwrite=True)
    assert len(pd.read_csv(csv)) == 2
    with pytest.raises(FileError, match="cannot be made"):
        reproduce(csv, only="regions")


def test_bad_input_is_refused_before_anything_is_written(tmp_path):
    rows = load_scenario("nlsy_a").generate(seed=1)[1]
    for options, error, words in (
        ({"only": "table3"}, MnarError, "'table2'"),
        ({"only": []}, MnarError, "Choose from"),
        ({"full": True, "replicates": 10}, MnarError, "one of the two"),
        ({"nlsy_rows": rows.rename(columns={"x": "income"})}, DataError, "log family income"),
        ({"nlsy_rows": rows.assign(x=np.exp(rows["x"]))}, DataError, "natural log"),
    ):
        with pytest.raises(error, match=words):
            reproduce(tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
