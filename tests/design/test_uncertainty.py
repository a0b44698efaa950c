"""Each draw's own region, enlargement draw by draw, and Monte Carlo errors."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import special, stats

import bayes_mnar as bm
from bayes_mnar.errors import DesignError
from bayes_mnar.parameter_draws.sampling import remove_stratified_part, spread_held_psi


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def belief(example1):
    return bm.prior_draws(example1, bm.priors_around(example1), draws=100, seed=1)


@pytest.fixture(scope="module")
def two_covariate_study():
    """A number and a category, both of which decide who is missing."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=800), "site": rng.choice(list("abc"), 800)})
    y = data["x"] + rng.normal(size=800)
    is_missing = rng.logistic(size=800) < 2 * data["x"] + 3 * (data["site"] == "c") - 1
    data["y"] = y.mask(is_missing)
    posterior = bm.fit(bm.SelectionModel("y ~ x + site"), data, draws=25, seed=1)
    return data, bm.robust_design(posterior, c1=0.2)


def find_local_design(source, draw, **options):
    return bm.local_design(source.draws.take(np.array([draw])), **options)


def test_scenarios_get_exactly_their_local_designs(example1):
    scenarios = {"paper": example1, "reversed": example1.replace(lam=[-2, -0.9])}
    spread = bm.robust_design(scenarios, c1=0.3, weights=[3, 1]).uncertainty()
    for name, scenario in scenarios.items():
        assert (
            tuple(spread.edges.loc[name, "x"]) == bm.local_design(scenario, 0.3).region.bounds["x"]
        )
    probability = spread.probability(pd.DataFrame({"x": [-20.0, 20.0]}, index=["low", "high"]))
    assert probability.to_dict() == {"low": 0.75, "high": 0.25}


@pytest.mark.parametrize("algorithm", [1, 2])
def test_a_posterior_s_edges_are_those_of_local_design(posterior1, algorithm):
    edges = bm.robust_design(posterior1, c1=0.3, algorithm=algorithm).uncertainty().edges
    assert len(edges) == 200
    for draw in edges.index[::20]:
        local = find_local_design(posterior1, draw, c1=0.3, algorithm=algorithm)
        assert tuple(edges.loc[draw, "x"]) == local.region.bounds["x"]


def test_regions_over_prior_draws_are_as_good_as_those_of_local_design(belief):
    # The shared search cuts between 1,024 quantiles of x, and ranks regions to a thousandth.
    spread = bm.robust_design(belief, c1=0.3).uncertainty()
    distances = []
    for draw in spread.edges.index[::10]:
        local = find_local_design(belief, draw, c1=0.3)
        shared = local.with_rule(spread.regions[draw])
        assert shared.noncentrality == pytest.approx(local.noncentrality, rel=1e-3)
        shares = stats.norm(0, 4).cdf([spread.edges.loc[draw, "x"], local.region.bounds["x"]])
        distances.append(np.ptp(shares, axis=0).max())
    assert np.median(distances) < 1 / 1024


def test_the_probability_counts_the_edges(two_covariate_study):
    data, design = two_covariate_study
    spread = design.uncertainty(draws=30)
    edges = spread.edges
    holds_level = edges["site"][[f"= {site}" for site in data["site"]]].to_numpy() == 1
    lower, upper = edges["x"].to_numpy().T[:, :, None]
    inside = holds_level & (lower <= data["x"].to_numpy()) & (data["x"].to_numpy() <= upper)
    np.testing.assert_allclose(spread.probability(data), inside.mean(axis=0))
    assert spread.to_frame().loc[("site", "= c"), "restricts"] == pytest.approx(
        np.mean(edges["site", "= c"] == 0)
    )
    assert "are uncertain" in spread.conclusion()
    with pytest.raises(bm.MnarError, match="site"):
        spread.probability(data[["x"]].assign(other=1))


def test_the_plots_show_that_probability(two_covariate_study, design1):
    spread = design1.uncertainty(draws=30)
    band, curve = (patch.get_data() for patch in spread.plot().patches)
    middles = pd.DataFrame({"x": (curve.edges[1:] + curve.edges[:-1]) / 2})
    np.testing.assert_allclose(curve.values, spread.probability(middles))
    np.testing.assert_array_equal(band.values > 0, design1.region.contains(middles))

    spread = two_covariate_study[1].uncertainty(draws=30)
    mesh = spread.plot(x="x", y="site").collections[0]
    borders = mesh.get_coordinates()[0, :, 0]
    for row, site in zip(mesh.get_array(), "abc", strict=True):
        cells = pd.DataFrame({"x": (borders[1:] + borders[:-1]) / 2, "site": site})
        np.testing.assert_allclose(row, spread.probability(cells))


def test_the_region_s_plot_shows_every_respondent(design1, study1):
    bars = {container.get_label(): container for container in design1.plot().containers}
    assert -sum(bars["respondents"].datavalues) == study1[0]["y"].count()
    assert sum(bars["missing"].datavalues) == study1[0]["y"].isna().sum()


def test_draws_without_an_effect_are_left_out_with_a_note(example1):
    spread = bm.robust_design([example1, example1.replace(psi=[0])], c1=0.3).uncertainty()
    assert len(spread.edges) == 1 and "50% of the draws with psi = 0" in spread.notes[-1]


def test_a_graded_design_has_no_region_to_be_uncertain_of(example1):
    with pytest.raises(DesignError, match="shape='cuboid'"):
        bm.local_design(example1, c1=0.3, shape="graded").uncertainty()


def test_each_draw_scores_a_small_region_as_it_would_enlarge_it(belief):
    region = bm.Region({"x": (None, 0.0)})
    with pytest.warns(bm.MnarWarning, match="enlarge it in each draw"):
        design = bm.evaluate(belief, region, c1=0.5)
    for draw in range(0, 100, 20):
        with pytest.warns(bm.MnarWarning, match="enlarged"):
            alone = bm.evaluate(belief.draws.take(np.array([draw])), region, c1=0.5)
        row = design.by_draw.loc[draw]
        assert row["recovered"] == pytest.approx(alone.n_recover, rel=0.01)
        assert row["power"] == pytest.approx(alone.power, abs=0.005)
    simulation = bm.simulate_power(belief, design, replicates=3000, seed=1)
    assert design.power == pytest.approx(simulation.power, abs=0.01 + 3 * simulation.power_se)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fit", "prior draws"])
def test_the_monte_carlo_error_is_the_spread_over_seeds(kind, example1, study1):
    def draw(seed):
        if kind == "fit":
            return bm.fit(example1.model, study1[0], draws=100, seed=seed)
        return bm.prior_draws(example1, bm.priors_around(example1), draws=200, seed=seed)

    designs = [bm.evaluate(draw(seed), bm.Region({"x": (None, 3.5)}), 0.3) for seed in range(25)]
    spread = np.std([design.criterion for design in designs], ddof=1)
    assert 0.5 < np.mean([design.criterion_se for design in designs]) / spread < 2


def test_plain_draws_count_as_independent(posterior1):
    design = bm.evaluate(posterior1.draws, bm.Region({}), c1=0.3)
    assert design.criterion_se == pytest.approx(design.by_draw["noncentrality"].sem())


@given(st.lists(st.floats(-5, 5), min_size=6, max_size=6))
def test_an_additive_cubic_leaves_only_the_noise(coefficients):
    rng = np.random.default_rng(1)
    columns, noise = rng.normal(size=(400, 2)), rng.normal(size=400)
    additive = (columns[:, :, None] ** np.arange(1, 4)).reshape(400, 6) @ coefficients
    residuals = remove_stratified_part(additive + noise, columns)
    np.testing.assert_allclose(residuals, remove_stratified_part(noise, columns), atol=1e-5)
    assert np.mean(residuals**2) == pytest.approx(1, abs=4 * np.sqrt(2 / 400))


@given(st.integers(3, 12), st.floats(-1, 1), st.floats(0.01, 2))
def test_held_quantiles_of_a_normal_prior_spread_into_that_prior(n_values, mu, sigma):
    held = np.repeat(mu + sigma * special.ndtri((np.arange(n_values) + 0.5) / n_values), 50)
    expected = mu + sigma * special.ndtri((np.arange(len(held)) + 0.5) / len(held))
    np.testing.assert_allclose(np.sort(spread_held_psi(held, None).spread), expected, atol=1e-9)


@pytest.mark.parametrize("psi", [1e-3, 1e-4, 1e-5])
def test_a_tiny_psi_is_not_lost_in_the_search(example1, psi):
    # As psi tends to 0, the noncentrality tends to psi squared over the variance of its estimate.
    truth = example1.replace(psi=[psi])
    by_power = bm.local_design(truth, c1=0.1)
    by_variance = bm.local_design(truth, c1=0.1, algorithm=2)
    assert by_power.noncentrality == pytest.approx(by_variance.noncentrality, rel=0.005)
    efficiency = bm.compare_designs(truth, c1=0.1).table["efficiency"]
    assert efficiency.max() == pytest.approx(1, abs=0.005)
