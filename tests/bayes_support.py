"""Generated studies, and a comparison in Monte Carlo standard errors, for the Bayesian tests."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.bayes import fit, fit_study
from bayes_mnar.data.augmented_sample import AugmentedSample
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.model.selection import SelectionModel

MODEL = SelectionModel("y ~ x")
TRUTH = np.array([1.0, -1.0, 1.5, -0.7, 0.4, -0.4])
"""beta, sigma, lam and psi of `generate_study`."""
INVERSE_LINKS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(np.minimum(eta, 50))),
}


def generate_study(n=600, link="logit", seed=0):
    """Stage-one data, and every outcome."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y = rng.normal(TRUTH[0] + TRUTH[1] * x, TRUTH[2])
    missing = rng.random(n) < INVERSE_LINKS[link](TRUTH[3] + TRUTH[4] * x + TRUTH[5] * y)
    return pd.DataFrame({"x": x, "y": np.where(missing, np.nan, y)}), y


def draw_augmented_sample(model, data, outcomes, share=0.4):
    """The augmented sample of a random recovery."""
    study, is_logit = read_study(model, data), model.g.is_logit
    is_drawn = np.random.default_rng(5).random(len(study)) < share
    rows = np.flatnonzero(is_drawn | (is_logit & ~study.missing))
    return AugmentedSample(
        study, rows, outcomes[rows], np.full(len(rows), share if is_logit else 1.0)
    )


@cache
def stage_one_posterior():
    """The default posterior from stage one."""
    return fit(MODEL, generate_study()[0], seed=1)


@cache
def follow_up_posterior():
    """The default posterior after a follow-up of the same study."""
    sample = draw_augmented_sample(MODEL, *generate_study())
    return fit_study(sample.study, sample, seed=1)


def tabulate_draws(posterior):
    """A row for each draw, in the order of `TRUTH`."""
    return posterior.draws.to_frame().to_numpy()


def assert_same_law(draws, reference, sizes=None, weights=None):
    """The columns' means and variances agree within 4 standard errors. `weights` weigh `draws`."""
    weights = np.full(len(draws), 1 / len(draws)) if weights is None else weights
    sizes = sizes or (1 / (weights @ weights), len(reference))
    centre = reference.mean(axis=0)
    for power in (1, 2):
        powers, reference_powers = (draws - centre) ** power, (reference - centre) ** power
        error = reference_powers.std(axis=0) * np.sqrt(1 / sizes[0] + 1 / sizes[1])
        np.testing.assert_array_less(
            np.abs(weights @ powers - reference_powers.mean(axis=0)), 4 * error
        )
