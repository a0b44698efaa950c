"""The design searches, against SciPy over fresh quadrature and against the sampling before them."""

from functools import partial

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from scipy import optimize, special, stats
from timing import row, seconds

import bayes_mnar as bm

C1 = 0.3
_X, _T = leggauss(64), hermegauss(20)


def noncentrality(low: float, high: float) -> float:
    """Example 1 on [low, high] in plain NumPy, with r capped at 1."""

    def grid(a: float, b: float) -> tuple[np.ndarray, ...]:
        x = a + (b - a) * (1 + _X[0]) / 2
        mass = np.outer(_X[1] * (b - a) / 2 * stats.norm.pdf(x, 0, 4), _T[1] / _T[1].sum())
        return x, mass, -2 + 0.4 * x[:, None] - 0.15 * (2 - 2 * x[:, None] + 2 * _T[0])

    _, everywhere, eta = grid(-24, 24)
    wanted = C1 * np.sum(everywhere * special.expit(eta))
    x, mass, eta = grid(low, high)
    pi = special.expit(eta)
    r = min(wanted / np.sum(mass * pi), 1)
    mass, theta, w = mass * (r * pi + 1 - pi), eta + np.log(r), np.array([np.ones_like(x), x])
    chance, null = special.expit(theta), np.zeros(2)
    for _ in range(50):
        fitted = special.expit(null @ w)
        hessian = (w * mass.sum(1) * fitted * (1 - fitted)) @ w.T + 1e-14 * np.eye(2)
        step = np.linalg.solve(hessian, w @ (mass * (chance - fitted[:, None])).sum(1))
        null += step / max(1, np.abs(step @ w).max() / 8)
        if np.abs(step).max() < 1e-9:
            break
    star = (null @ w)[:, None]
    gain = chance * (theta - star) - np.logaddexp(0, theta) + np.logaddexp(0, star)
    score = (w * (mass * chance * (1 - chance)).sum(1)) @ w.T
    return 2 + 2000 * np.sum(mass * gain) - np.trace(np.linalg.solve(hessian, score))


def multi_start() -> float:
    """Nelder-Mead from 20 random intervals."""

    def loss(ends: np.ndarray) -> float:
        low, high = np.sort(np.clip(ends, -24, 24))
        return -noncentrality(low, high) if high - low > 0.05 else 0.0

    starts = np.random.default_rng(0).normal(0, 6, (20, 2))
    return -min(optimize.minimize(loss, start, method="Nelder-Mead").fun for start in starts)


def run(quick: bool) -> list[dict]:
    """Times, so a ratio below 1 is in our favour."""
    rounds, truth = 1 if quick else 5, bm.load_scenario("example1")
    assert abs(multi_start() / bm.local_design(truth, C1).noncentrality - 1) < 1e-3
    local, scipy = seconds(lambda: bm.local_design(truth, C1), multi_start, rounds=rounds)
    truth = bm.load_scenario("example2")
    data = truth.generate(seed=1)[0]

    sample = partial(bm.fit, truth.model, data, draws=250, seed=1)
    design = partial(bm.robust_design, sample(), C1)
    robust, default, nuts = seconds(design, sample, partial(sample, method="nuts"), rounds=rounds)
    return [
        row("local design, p = 1, against SciPy multi-start", local, scipy, "s", "<= 0.05"),
        row("robust design, 1,000 draws, p = 2, against the fit", robust, default, "s", "<= 1"),
        row("the same, against the fit by NUTS", robust, nuts, "s", "<= 1"),
    ]
