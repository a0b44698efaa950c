"""A scenario that is saved comes back whole."""

import pandas as pd
import pytest
from scipy import stats

import bayes_mnar as bm
from bayes_mnar.parameter_draws.model_file import find_bundled_models


def assert_same(saved, loaded):
    assert saved.model == loaded.model and saved.n == loaded.n and saved.priors == loaded.priors
    assert saved.draws.covariates.is_same_as(loaded.draws.covariates) or saved.name == "positional"
    pd.testing.assert_frame_equal(saved.to_frame(), loaded.to_frame(), check_exact=True)
    pd.testing.assert_frame_equal(saved.generate(seed=1)[0], loaded.generate(seed=1)[0])


@pytest.mark.parametrize("name", find_bundled_models())
def test_every_bundled_scenario_comes_back(name, tmp_path):
    truth = bm.load_scenario(name)
    loaded = bm.load_scenario(truth.save(tmp_path / "other.toml"))
    assert_same(truth, loaded)
    assert loaded.name == name


def test_levels_keep_their_type_and_odd_names_their_spelling(tmp_path):
    covariates = {
        "arm": {0: 0.5, 1: 0.5},
        "old": {True: 0.25, False: 0.75},
        'é "x".1': {'a"\\\n': 0.5, "b = c": 0.5},
        "age": stats.truncnorm(-1, float("inf"), 50, scale=10),
        "visits": stats.poisson(2),
    }
    model = bm.SelectionModel('y ~ C(arm) + old + `é "x".1` + age + visits', "y")
    truth = bm.Scenario(
        model,
        [1 / 3, 1, 2, 3, 1e-7, 0],
        2,
        [-1],
        [0.1],
        covariates,
        50,
        priors={"psi": "empirical"},
        name="positional",
    )
    assert_same(truth, bm.load_scenario(truth.save(tmp_path / "trial.toml")))
    with pytest.raises(bm.MnarError, match="overwrite"):
        truth.save(tmp_path / "trial.toml")


def test_rows_stay_out_of_the_file(tmp_path):
    rows = pd.DataFrame({"x": [123456.0, 1, 2, 3]})
    truth = bm.Scenario(bm.SelectionModel("y ~ x"), [0, 0], 1, [0, 0], [0], rows, 100)
    with pytest.warns(bm.MnarWarning, match="covariates=rows"):
        path = truth.save(tmp_path / "rows.toml")
    assert "123456" not in path.read_text()
    assert_same(truth, bm.load_scenario(path, covariates=rows))
    with pytest.raises(bm.MnarError, match="covariates=rows"):
        bm.load_scenario(path)


def test_a_distribution_without_a_name_is_refused(tmp_path):
    histogram = stats.rv_histogram(([1, 2], [0, 1, 2]))()
    truth = bm.Scenario(bm.SelectionModel("y ~ x"), [0, 0], 1, [0, 0], [0], {"x": histogram}, 100)
    with pytest.raises(bm.MnarError, match="not one of them"):
        truth.save(tmp_path / "own.toml")
    assert not list(tmp_path.iterdir())


def test_a_model_file_of_format_3_opens_whole(request):
    truth = bm.load_scenario(request.path.parents[1] / "fixtures" / "model_v3.toml")
    assert (truth.name, truth.n, truth.model.formula) == (
        "generated trial",
        240,
        "y ~ C(arm) + age",
    )
    assert truth.draws.values["beta"][0].tolist() == [1, -3, 0.5]
    assert [component.name for _, component in truth.priors["psi"].components] == [
        "DiracDelta",
        "Normal",
    ]
    assert set(truth.generate(seed=1)[1]["arm"]) == {0, 1}
