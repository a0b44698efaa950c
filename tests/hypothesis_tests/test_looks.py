"""Boundaries, joint p-values and predictions, against published values and brute force."""

import numpy as np
import pytest
from scipy import special, stats

from bayes_mnar.hypothesis_tests.joint_scores import JointScores
from bayes_mnar.hypothesis_tests.looks import Looks, compute_score_information, draw_future_scores

# Lan and DeMets's two-sided 5% boundaries at equal steps of information.
PUBLISHED = [
    ("obrien-fleming", [2.9626, 1.9686]),
    ("obrien-fleming", [3.7103, 2.5114, 1.9930]),
    ("obrien-fleming", [4.8769, 3.3570, 2.6803, 2.2898, 2.0310]),
    ("pocock", [2.1570, 2.2010]),
    ("pocock", [2.2794, 2.2949, 2.2959]),
    ("pocock", [2.4380, 2.4268, 2.4102, 2.3966, 2.3860]),
]
INFORMATION_FRACTIONS = np.array([0.125, 0.25, 0.5, 1.0])


def make_random_law(outcome, seed=1):
    terms = np.random.default_rng(seed).normal(size=(len(outcome), len(outcome) + 2))
    terms[:, 0] = 2.0
    return JointScores.from_covariance(terms @ terms.T, np.array(outcome))


def simulate_pvalues(law, information, n_paths, seed=2):
    """Each outcome's p-value along Brownian paths, as (runs, looks, outcomes)."""
    steps = np.random.default_rng(seed).multivariate_normal(
        np.zeros(len(law.outcome)), law.correlation, (n_paths, len(information))
    )
    sums = np.cumsum(steps * np.sqrt(np.diff(information, prepend=0))[:, None], axis=1)
    squares = sums**2 / information[:, None]
    outcome_masks = [law.outcome == outcome for outcome in np.unique(law.outcome)]
    return np.stack(
        [special.chdtrc(mask.sum(), squares[..., mask].sum(-1)) for mask in outcome_masks], -1
    )


@pytest.mark.parametrize(("spending", "expected"), PUBLISHED)
def test_boundaries_are_the_published_ones(spending, expected):
    looks = Looks.from_fractions(np.arange(1, len(expected) + 1) / len(expected), spending=spending)
    assert looks.compute_boundaries(0.05) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("count", "expected"), [(2, 0.083), (3, 0.107), (5, 0.142), (10, 0.193)])
def test_unplanned_looks_have_the_known_chance_of_a_false_alarm(count, expected):
    # Armitage, McPherson and Rowe's repeated tests at 5%.
    looks = Looks.from_fractions(np.arange(1.0, count + 1))
    assert looks.compute_nominal_levels(0.05) == pytest.approx(0.05)
    assert looks.compute_type_one_error(0.05) == pytest.approx(expected, abs=6e-4)


@pytest.mark.parametrize("outcome", [[0], [0, 0, 0], [0, 1, 2, 3], [0, 1, 1, 1, 2]])
def test_each_look_spends_its_share(outcome):
    law, n_paths = make_random_law(outcome), 30_000
    information = np.append(INFORMATION_FRACTIONS, 1.6)
    looks = Looks.from_fractions(information, law)
    crossed = simulate_pvalues(law, information, n_paths).min(
        axis=2
    ) < looks.compute_nominal_levels(0.05)
    spent = np.maximum.accumulate(crossed, axis=1).mean(axis=0)
    expected = np.append(0.05 * INFORMATION_FRACTIONS, looks.compute_type_one_error(0.05))
    assert np.all(np.abs(spent - expected) < 3.5 * np.sqrt(expected / n_paths))


@pytest.mark.parametrize("pvalue", [0.3, 0.01, 1e-4])
def test_the_largest_of_equally_correlated_scores_matches_quadrature(pvalue):
    rho, edge, shared = 0.6, stats.norm.isf(pvalue / 2), np.linspace(-9, 9, 2001)
    ends = (np.array([[edge], [-edge]]) - np.sqrt(rho) * shared) / np.sqrt(1 - rho)
    inside = -np.diff(special.ndtr(ends), axis=0)[0]
    exact = np.trapezoid((1 - inside**6) * stats.norm.pdf(shared), shared)
    looks = Looks.from_fractions(scores=JointScores.from_covariance(rho + (1 - rho) * np.eye(6)))
    assert looks.compute_overall_pvalue(np.array([pvalue, 1, 1, 1, 1, 1])) == pytest.approx(
        exact, rel=0.02
    )


def test_stepping_down_is_sidak_for_independent_outcomes_and_free_for_copies():
    pvalues = np.array([0.04, 0.001, np.nan, 0.03, 0.5])
    tested = np.array([0, 1, 3, 4])
    adjusted = Looks.from_fractions(scores=JointScores(np.eye(4), tested)).adjust_pvalues(pvalues)
    expected = [1 - 0.97**3, 1 - 0.999**4, np.nan, 1 - 0.97**3, 0.5]
    assert adjusted == pytest.approx(expected, rel=0.01, nan_ok=True)
    copies = Looks.from_fractions(scores=JointScores.from_covariance(np.ones((3, 3))))
    assert copies.adjust_pvalues(np.full(3, 0.02)) == pytest.approx(0.02)


@pytest.mark.parametrize("seed", range(4))
def test_adjusted_pvalues_beat_holm_and_ignore_order_and_signs(seed):
    rng, law = np.random.default_rng(seed), make_random_law(range(5), seed)
    pvalues = np.sort(10 ** rng.uniform(-12, 0, 5))
    adjusted = Looks.from_fractions(scores=law).adjust_pvalues(pvalues)
    assert np.all(pvalues <= adjusted * (1 + 1e-12))
    assert np.all(adjusted <= np.maximum.accumulate(pvalues * np.arange(5, 0, -1)) * (1 + 1e-12))
    order, sign = rng.permutation(5), rng.choice([-1, 1], 5)
    permuted_law = JointScores.from_covariance(
        law.correlation[np.ix_(order, order)] * np.outer(sign, sign)
    )
    assert Looks.from_fractions(scores=permuted_law).adjust_pvalues(
        pvalues[order]
    ) == pytest.approx(adjusted[order], 1e-3)


@pytest.mark.parametrize("spending", ["linear", "obrien-fleming", "pocock"])
@pytest.mark.parametrize("outcome", [[0], [0, 1, 2]])
def test_the_pvalue_is_the_level_at_which_a_look_first_crosses(spending, outcome):
    looks = Looks.from_fractions(INFORMATION_FRACTIONS[:3], make_random_law(outcome), spending)
    pvalues = 10 ** np.random.default_rng(3).uniform(-4, -1, (3, len(outcome)))
    pvalue = looks.compute_overall_pvalue(pvalues)
    assert looks.has_crossed(pvalues, pvalue * 1.005).any()
    assert not looks.has_crossed(pvalues, pvalue / 1.005).any()
    assert looks.adjust_pvalues(pvalues).min() == pvalue
    assert 0 < looks.compute_overall_pvalue(pvalues * 0) < 1e-30
    assert looks.compute_overall_pvalue(pvalues * 0 + 0.9) == 1


def test_a_later_look_changes_no_earlier_boundary_and_may_add_nothing():
    assert np.array_equal(
        Looks.from_fractions(INFORMATION_FRACTIONS).compute_nominal_levels(0.05)[:2],
        Looks.from_fractions(INFORMATION_FRACTIONS[:2]).compute_nominal_levels(0.05),
    )
    first, second = Looks.from_fractions([0.5, 0.5]).compute_boundaries(0.05)
    assert second == pytest.approx(first, abs=0.1)
    stalled = Looks(np.ones(2), np.array([0.5, 1.0]), [JointScores.for_one_outcome()] * 2)
    assert stalled.compute_boundaries(0.05)[1] == pytest.approx(1.96, abs=1e-3)


def test_repeated_intervals_use_the_boundary_of_one_score():
    looks = Looks.from_fractions([0.5, 1], make_random_law([0, 1]), "pocock")
    assert stats.norm.isf((1 - looks.adjust_confidence_level(0.95)) / 2) == pytest.approx(
        2.2010, abs=1e-4
    )
    assert Looks.from_fractions().adjust_confidence_level(0.9) == 0.9


def test_information_is_the_covariance_of_the_scores_of_two_looks():
    rng, size = np.random.default_rng(4), 400_000
    pi = rng.uniform(0.1, 0.8, size)
    missing, number = rng.random(size) < pi, rng.random(size)
    early, late = (
        np.where(missing, number < r, 1) * (missing - r * pi / (r * pi + 1 - pi))
        for r in (0.2, 0.7)
    )
    for products in (early * early, early * late):
        error = products.std() * np.sqrt(size)
        assert abs(products.sum() - compute_score_information(pi, np.full(size, 0.2))) < 3.5 * error


def test_future_scores_match_the_conjugate_normal_prediction():
    (path,) = draw_future_scores(
        JointScores.for_one_outcome(), np.array([1.5]), lambda mean: -0.5 * mean**2, np.array([4.0])
    )
    mean, spread = (1.5 + 3 * 0.75) / 2, np.sqrt(9 * 0.5 + 3) / 2
    assert abs(path.mean() - mean) < 3.5 * spread / np.sqrt(path.size)
    assert abs(path.std() - spread) < 3.5 * spread / np.sqrt(2 * path.size)
