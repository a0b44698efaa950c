"""The grid of shifts in two arms, against regressions on outcomes that were filled in by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy import special

import bayes_mnar as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")


def estimate_trial_effect(arms="ab", binary=False, contacted=1.0, n=600):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"arm": rng.choice(list(arms), n), "x": rng.normal(size=n)})
    y = 0.4 * (data.arm == "b") + data.x + rng.normal(size=n)
    missing = rng.random(n) < 0.4
    data["first"] = ~missing
    data["asked"] = missing & (rng.random(n) < contacted)
    data["gave"] = data.asked & (rng.random(n) < np.where(data.arm == "b", 0.5, 0.8))
    data["y"] = ((y > 0).astype(float) if binary else y).where(~missing | data.gave)
    model = bm.SelectionModel("y ~ arm + x", family="bernoulli" if binary else "normal")
    follow_up = bm.external_follow_up(model, data, answered="first", approached="asked")
    return data, bm.estimate(follow_up, "y ~ arm + x")


def fill_with_shifts(data, estimates, shifts):
    """The estimator's own values, with the shifts added for those who did not answer."""
    (part,) = estimates.parts
    values = part.phases.build_double_sample(
        part.target.model, part.terms, part.is_included
    ).completed
    return data.assign(y=values + data.y.isna() * data.arm.map(shifts).fillna(0))


def test_each_cell_is_the_regression_on_shifted_outcomes():
    data, estimates = estimate_trial_effect("abc")
    grid = estimates.tipping_grid("arm", [-2, 0, 1], quantity="arm[T.b]")
    for (shift_a, shift_b), row in grid.to_frame().iterrows():
        fit = smf.ols(
            "y ~ arm + x", fill_with_shifts(data, estimates, {"a": shift_a, "b": shift_b})
        ).fit(cov_type="HC1")
        assert row.estimate == pytest.approx(fit.params["arm[T.b]"])
        assert row.se == pytest.approx(fit.bse["arm[T.b]"], rel=0.03)
        assert row.tipped == (row.low <= 0) == (row.pvalue >= 0.05)
    columns = list(grid.unshifted.index)
    assert grid.unshifted.to_numpy() == pytest.approx(
        estimates.table.loc["arm[T.b]", columns].to_numpy()
    )


@pytest.mark.slow
@pytest.mark.parametrize("value", [0, -0.2, 0.4])
def test_the_interval_ends_at_the_value_at_each_tipping_point(value):
    _, estimates = estimate_trial_effect(contacted=0.6)
    grid = estimates.tipping_grid("arm", value=value)
    tipping_shifts = grid.points.iloc[:, -2:].stack().dropna()
    assert len(tipping_shifts) and not grid.table.loc[(0, 0), "tipped"]
    for (arm, _), shift in tipping_shifts.items():
        nearby_grid = estimates.tipping_grid(
            "arm", [0, 0.999 * shift, 1.001 * shift], value=value
        ).table
        line = nearby_grid.xs(0, level=int(arm == "arm = a"))
        assert not line.tipped[0.999 * shift] and line.tipped[1.001 * shift]
        assert line.pvalue[1.001 * shift] == pytest.approx(0.05, abs=1e-3)
    assert grid.plot(Figure().subplots()).get_ylabel() == "Shift with arm = b"


def test_a_binary_outcome_keeps_its_shares_possible():
    data, estimates = estimate_trial_effect(binary=True)
    table = estimates.tipping_grid("arm", [-0.2, 0.1, 0.9]).table
    assert table.xs(0.9).estimate.isna().all() and table.xs(0.9).tipped.isna().all()
    y, terms = (
        fill_with_shifts(data, estimates, {"a": 0.1, "b": -0.2}).y.to_numpy(),
        estimates.parts[0].terms,
    )
    beta = np.zeros(3)
    for _ in range(20):
        p = special.expit(beta @ terms)
        beta += np.linalg.solve(terms * p * (1 - p) @ terms.T, terms @ (y - p))
    assert table.estimate[0.1, -0.2] == pytest.approx(beta[1])
    assert estimates.tipping_grid("arm").table.estimate.notna().all()


def test_what_has_no_grid_is_refused():
    _, estimates = estimate_trial_effect("abc")
    for call, text in [
        (lambda: estimates.tipping_grid("arm"), "quantity="),
        (lambda: estimates.tipping_grid("x"), "No coefficient"),
        (lambda: estimates.tipping_grid("site"), "column of arms"),
        (lambda: estimates.tipping_grid("arm", [1], quantity="arm[T.b]"), "two or more"),
        (lambda: bm.estimate(estimates.phases.follow_up).tipping_grid("arm"), "y ~ arm"),
    ]:
        with pytest.raises(bm.MnarError, match=text):
            call()


def test_an_interaction_that_is_not_centred_gets_a_warning():
    follow_up = estimate_trial_effect()[1].phases.follow_up
    with pytest.warns(bm.MnarWarning, match="interacts with is 0"):
        bm.estimate(follow_up, "y ~ I(x + 3) * arm").tipping_grid("arm", [0, 1])
    centred = bm.estimate(follow_up, "y ~ arm * center(x)").tipping_grid("arm", [0, 1])
    assert not any("interacts with" in note for note in centred.notes)
