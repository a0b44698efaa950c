"""The time of the design searches, on generated studies of Examples 1 and 2.

A local design is timed against SciPy's Nelder-Mead from 20 starts, with fresh quadrature at each
step. A robust design is timed against the fit that precedes it, and `uncertainty` against the
robust design.
"""

from functools import partial

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from scipy import optimize, special, stats
from timing import make_row, time_calls

import bayes_mnar as bm

C1 = 0.3
_LEGENDRE, _HERMITE = leggauss(64), hermegauss(20)


def compute_noncentrality(low: float, high: float) -> float:
    """Example 1 on [low, high] in plain NumPy, with r capped at 1."""

    def build_grid(left: float, right: float) -> tuple[np.ndarray, ...]:
        x = left + (right - left) * (1 + _LEGENDRE[0]) / 2
        mass = np.outer(
            _LEGENDRE[1] * (right - left) / 2 * stats.norm.pdf(x, 0, 4),
            _HERMITE[1] / _HERMITE[1].sum(),
        )
        return x, mass, -2 + 0.4 * x[:, None] - 0.15 * (2 - 2 * x[:, None] + 2 * _HERMITE[0])

    _, population_mass, eta = build_grid(-24, 24)
    recovered_share = C1 * np.sum(population_mass * special.expit(eta))
    x, mass, eta = build_grid(low, high)
    pi = special.expit(eta)
    r = min(recovered_share / np.sum(mass * pi), 1)
    mass, theta, w = mass * (r * pi + 1 - pi), eta + np.log(r), np.array([np.ones_like(x), x])
    p_recovered, null_coefficients = special.expit(theta), np.zeros(2)
    for _ in range(50):
        fitted = special.expit(null_coefficients @ w)
        hessian = (w * mass.sum(1) * fitted * (1 - fitted)) @ w.T + 1e-14 * np.eye(2)
        step = np.linalg.solve(hessian, w @ (mass * (p_recovered - fitted[:, None])).sum(1))
        null_coefficients += step / max(1, np.abs(step @ w).max() / 8)
        if np.abs(step).max() < 1e-9:
            break
    null_log_odds = (null_coefficients @ w)[:, None]
    divergence = (
        p_recovered * (theta - null_log_odds)
        - np.logaddexp(0, theta)
        + np.logaddexp(0, null_log_odds)
    )
    score_variance = (w * (mass * p_recovered * (1 - p_recovered)).sum(1)) @ w.T
    return 2 + 2000 * np.sum(mass * divergence) - np.trace(np.linalg.solve(hessian, score_variance))


def search_from_random_starts() -> float:
    """Nelder-Mead from 20 random intervals."""

    def loss(endpoints: np.ndarray) -> float:
        low, high = np.sort(np.clip(endpoints, -24, 24))
        return -compute_noncentrality(low, high) if high - low > 0.05 else 0.0

    starts = np.random.default_rng(0).normal(0, 6, (20, 2))
    return -min(optimize.minimize(loss, start, method="Nelder-Mead").fun for start in starts)


def run(quick: bool) -> list[dict]:
    """Times, so a ratio below 1 is in our favour."""
    rounds, truth = 1 if quick else 5, bm.load_scenario("example1")
    assert abs(search_from_random_starts() / bm.local_design(truth, C1).noncentrality - 1) < 1e-3
    local_time, scipy_time = time_calls(
        lambda: bm.local_design(truth, C1), search_from_random_starts, rounds=rounds
    )
    truth = bm.load_scenario("example2")
    data = truth.generate(seed=1)[0]

    fit_posterior = partial(bm.fit, truth.model, data, draws=250, seed=1)
    find_design = partial(bm.robust_design, fit_posterior(), C1)
    design_time, fit_time, nuts_time = time_calls(
        find_design, fit_posterior, partial(fit_posterior, method="nuts"), rounds=rounds
    )
    robust = find_design()
    uncertainty_time, robust_time = time_calls(robust.uncertainty, find_design, rounds=rounds)
    return [
        make_row(
            "200 draws' regions, against the design",
            uncertainty_time,
            robust_time,
            "s",
            "<= 3",
        ),
        make_row(
            "local design, p = 1, against SciPy multi-start", local_time, scipy_time, "s", "<= 0.05"
        ),
        make_row(
            "robust design, 1,000 draws, p = 2, against the fit", design_time, fit_time, "s", "<= 1"
        ),
        make_row("the same, against the fit by NUTS", design_time, nuts_time, "s", "<= 1"),
    ]
