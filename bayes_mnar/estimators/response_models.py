"""Logistic models of who gives an outcome, which serve as the chances of a further phase."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_mnar.errors import FitError
from bayes_mnar.estimators.double_sample import scaled
from bayes_mnar.model.basis import spanning
from bayes_mnar.numerics.balancing import balanced
from bayes_mnar.numerics.binary_regression import BinaryData, fit_binary
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.links import LOGIT

MOST_ROWS = 50_000
"""A model that serves precision alone is fitted to no more rows than this."""
_LEAST_CHANCE = 0.02
_WIDEST = 2.5**2
"""The largest prior variance of a scaled coefficient (Gelman, Jakulin, Pittau and Su 2008)."""


class ChanceModel(NamedTuple):
    """What `shrunk_chances` is fitted to. Replicate weights fit it again."""

    terms: Floats
    """Shape (terms, units)."""
    event: Flags
    mass: Floats
    """What each unit counts for, which is 0 outside the fit."""
    applies_to: Flags | None = None
    """The units that have to pass this step, if not all do."""

    def fit(self) -> Floats:
        """Return each unit's chance, which is 1 where the model does not apply."""
        chances = shrunk_chances(self.terms, self.event, self.mass)
        return chances if self.applies_to is None else np.where(self.applies_to, chances, 1.0)


def fitted_chances(terms: Floats, event: Flags, mass: Floats) -> Floats:
    """A logistic regression's probabilities at every unit, from units that count for `mass`."""
    at = _rows(mass)
    whitening = spanning(terms[:, at], mass[at])
    white, ones = whitening @ terms[:, at], mass[at] * event[at]
    start, zero = np.zeros(len(white)), np.zeros(len(at))
    point, *_, converged = fit_binary(
        BinaryData(LOGIT, white, ones, mass[at] - ones, zero), start, 1e-8
    )
    if not converged:
        return shrunk_chances(terms, event, mass)
    return _floored((point @ whitening) @ terms, ones.sum() / mass[at].sum())


def shrunk_chances(terms: Floats, event: Flags, mass: Floats) -> Floats:
    """The same with an intercept, and each coefficient shrunk as far as its evidence is weak.

    The chances move smoothly from one rate for everybody, where no term stands out from the noise,
    to the plain fit. They are finite under separation, and with more terms than events.
    """
    at, rate, used = _rows(mass), float(mass @ event / mass.sum()), _shrunk(terms, event, mass)
    if len(used) == 1:
        return np.full(len(mass), rate)
    each, own, penalty = mass[at], used[:, at], np.diag([0.0, *np.ones(len(used) - 1)])

    def loss(point: Floats) -> float:
        eta = point @ own
        return each @ (np.logaddexp(0, eta) - event[at] * eta) + point @ penalty @ point / 2

    point = np.append(special.logit(rate), np.zeros(len(used) - 1))
    for _ in range(100):
        chance = special.expit(point @ own)
        gradient = own @ (each * (chance - event[at])) + penalty @ point
        step = np.linalg.solve((own * (each * chance * (1 - chance))) @ own.T + penalty, gradient)
        if step @ gradient < 1e-9:
            return _floored(point @ used, rate)
        while loss(point - step) > loss(point):
            step /= 2
        point -= step
    raise FitError("The model of who answers did not converge. Look for extreme covariates.")


def _shrunk(terms: Floats, event: Flags, mass: Floats) -> Floats:
    """1, and the terms that stand out, scaled to give each coefficient a prior variance of 1."""
    at, rate = _rows(mass), float(mass @ event / mass.sum())
    each, own = mass[at], scaled(terms, at)
    centred = own - (own @ each / each.sum())[:, None]
    information = rate * (1 - rate) * (centred * each) @ centred.T
    variances = _prior_variances(centred @ (each * (event[at] - rate)), information)
    used = variances > 0
    return np.vstack([np.ones(len(mass)), scaled(terms[used]) * np.sqrt(variances[used])[:, None]])


def refitted_ratios(terms: Floats, event: Flags, mass: Floats) -> Callable[[Floats], Floats]:
    """A function that fits `shrunk_chances` again, with the same shrinkage, for some replicates.

    It takes a row of multipliers for each, at the units that have a mass. It returns their new
    chances as multiples of the old.
    """
    at, rate = np.flatnonzero(mass > 0), float(mass @ event / mass.sum())
    own, each, ones = _shrunk(terms, event, mass)[:, at], mass[at], event[at]
    penalty, floor = np.append(0.0, np.ones(len(own) - 1)), min(_LEAST_CHANCE, rate / 5)
    point, old = balanced(own, each[None], (own @ (each * ones))[None], penalty, logistic=True)

    def ratios(multipliers: Floats) -> Floats:
        counted = multipliers * each
        if len(own) == 1:
            new = (counted @ ones / counted.sum(axis=1))[:, None]
        else:
            new = balanced(own, counted, counted @ (own * ones).T, penalty, point, logistic=True)[1]
        return np.maximum(new, floor) / np.maximum(old, floor)

    return ratios


def _prior_variances(score: Floats, information: Floats) -> Floats:
    """Each coefficient's, by Tipping and Faul's (2003) ascent of the marginal likelihood.

    The likelihood is taken as normal about one rate for everybody. The strongest term goes first.
    A term enters once its squared z-score passes what the best of so many useless ones would have
    (Foster and George 1994), so that noise leaves the paper's test as it is.
    """
    variances, noise = np.zeros(len(score)), max(2.0, 2 * np.log(len(score)))
    for _ in range(20 * len(score)):
        on = np.flatnonzero(variances)
        inner = information[np.ix_(on, on)] + np.diag(1 / variances[on])
        through = np.linalg.solve(inner, information[on])
        left = np.diag(information) - np.sum(information[on] * through, axis=0)
        own = 1 - variances * left  # Each term is judged as if it were not in the fit.
        size, pull = np.maximum(left / own, 1e-9), (score - score[on] @ through) / own
        best = np.clip((pull**2 / noise - size) / size**2, 0, _WIDEST)
        new, old = (
            v * pull**2 / (1 + v * size) - noise * np.log1p(v * size) for v in (best, variances)
        )
        term = np.argmax(new - old)
        if new[term] - old[term] < 1e-7:
            break
        variances[term] = best[term]
    return variances


def _rows(mass: Floats) -> Integers:
    at = np.flatnonzero(mass > 0)
    if len(at) > MOST_ROWS:
        return np.random.default_rng(0).choice(at, MOST_ROWS, replace=False)
    return at


def _floored(log_odds: Floats, rate: float) -> Floats:
    return np.maximum(special.expit(log_odds), min(_LEAST_CHANCE, rate / 5))
