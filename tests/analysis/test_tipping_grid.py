"""The grid of shifts in two arms, against regressions on outcomes that were filled in by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy import special

import bayes_mnar as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")


def trial(arms="ab", binary=False, contacted=1.0, n=600):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"arm": rng.choice(list(arms), n), "x": rng.normal(size=n)})
    y = 0.4 * (data.arm == "b") + data.x + rng.normal(size=n)
    missing = rng.random(n) < 0.4
    data["first"] = ~missing
    data["asked"] = missing & (rng.random(n) < contacted)
    data["gave"] = data.asked & (rng.random(n) < np.where(data.arm == "b", 0.5, 0.8))
    data["y"] = ((y > 0).astype(float) if binary else y).where(~missing | data.gave)
    model = bm.SelectionModel("y ~ arm + x", family="bernoulli" if binary else "normal")
    done = bm.external_follow_up(model, data, answered="first", approached="asked")
    return data, bm.estimate(done, "y ~ arm + x")


def filled(data, found, shifts):
    """The estimator's own values, with the shifts added for those who did not answer."""
    (part,) = found.parts
    values = part.phases.sample(part.target.model, part.terms, part.inside).completed
    return data.assign(y=values + data.y.isna() * data.arm.map(shifts).fillna(0))


def test_each_cell_is_the_regression_on_shifted_outcomes():
    data, found = trial("abc")
    grid = found.tipping_grid("arm", [-2, 0, 1], quantity="arm[T.b]")
    for (a, b), row in grid.to_frame().iterrows():
        fit = smf.ols("y ~ arm + x", filled(data, found, {"a": a, "b": b})).fit(cov_type="HC1")
        assert row.estimate == pytest.approx(fit.params["arm[T.b]"])
        assert row.se == pytest.approx(fit.bse["arm[T.b]"], rel=0.03)
        assert row.tipped == (row.low <= 0) == (row.pvalue >= 0.05)
    same = list(grid.unshifted.index)
    assert grid.unshifted.to_numpy() == pytest.approx(found.table.loc["arm[T.b]", same].to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize("value", [0, -0.2, 0.4])
def test_the_interval_ends_at_the_value_at_each_tipping_point(value):
    _, found = trial(contacted=0.6)
    grid = found.tipping_grid("arm", value=value)
    tips = grid.points.iloc[:, -2:].stack().dropna()
    assert len(tips) and not grid.table.loc[(0, 0), "tipped"]
    for (arm, _), tip in tips.items():
        near = found.tipping_grid("arm", [0, 0.999 * tip, 1.001 * tip], value=value).table
        line = near.xs(0, level=int(arm == "arm = a"))
        assert not line.tipped[0.999 * tip] and line.tipped[1.001 * tip]
        assert line.pvalue[1.001 * tip] == pytest.approx(0.05, abs=1e-3)
    assert grid.plot(Figure().subplots()).get_ylabel() == "Shift with arm = b"


def test_a_binary_outcome_keeps_its_shares_possible():
    data, found = trial(binary=True)
    table = found.tipping_grid("arm", [-0.2, 0.1, 0.9]).table
    assert table.xs(0.9).estimate.isna().all() and table.xs(0.9).tipped.isna().all()
    y, terms = filled(data, found, {"a": 0.1, "b": -0.2}).y.to_numpy(), found.parts[0].terms
    beta = np.zeros(3)
    for _ in range(20):
        p = special.expit(beta @ terms)
        beta += np.linalg.solve(terms * p * (1 - p) @ terms.T, terms @ (y - p))
    assert table.estimate[0.1, -0.2] == pytest.approx(beta[1])
    assert found.tipping_grid("arm").table.estimate.notna().all()


def test_what_has_no_grid_is_refused():
    _, found = trial("abc")
    for call, text in [
        (lambda: found.tipping_grid("arm"), "quantity="),
        (lambda: found.tipping_grid("x"), "No coefficient"),
        (lambda: found.tipping_grid("site"), "column of arms"),
        (lambda: found.tipping_grid("arm", [1], quantity="arm[T.b]"), "two numbers"),
        (lambda: bm.estimate(found.phases.follow_up).tipping_grid("arm"), "y ~ arm"),
    ]:
        with pytest.raises(bm.MnarError, match=text):
            call()


def test_an_interaction_that_is_not_centred_gets_a_warning():
    done = trial()[1].phases.follow_up
    with pytest.warns(bm.MnarWarning, match="interacts with is 0"):
        bm.estimate(done, "y ~ I(x + 3) * arm").tipping_grid("arm", [0, 1])
    centred = bm.estimate(done, "y ~ arm * center(x)").tipping_grid("arm", [0, 1])
    assert not any("interacts with" in note for note in centred.notes)
