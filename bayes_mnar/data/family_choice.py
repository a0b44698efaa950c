"""Choosing the family of an outcome of amounts or counts, by its fit to the respondents.

This is the part of ``family="auto"`` that compares likelihoods. Binary and ordinal outcomes are
recognised by their values, in `outcome_levels`.
"""

from typing import NamedTuple

import numpy as np

from bayes_mnar.errors import FitError
from bayes_mnar.model.families import Family, Gamma, HurdleGamma, NegativeBinomial, Normal
from bayes_mnar.model.families.regression import fit_scalings
from bayes_mnar.model.terms import build_outcome_law
from bayes_mnar.model.whitening import find_independent_terms
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Floats

_MIN_GAIN = 10.0
_MIN_GAIN_PER_UNIT = 0.02
"""A family must gain both of these in log likelihood to be worth leaving the paper's model for."""
_MAX_ROWS_FITTED = 5_000
_MAX_MEDIAN_COUNT = 30
"""Positive whole numbers with a median above this are amounts, not counts."""
_MAX_MEDIAN_COUNT_WITH_ZEROS = 200
"""So are those with zeros, if the median of the others is above this."""
_DECISIVE_SHARE_OF_ZEROS = 0.02
"""Amounts with this share of zeros get the hurdle family without a comparison of fits."""
_MIN_POSITIVES_PER_TERM = 5


class FamilyChoice(NamedTuple):
    """A family's name, and a clause that says why it was chosen."""

    family: str
    reason: str


class FamilyNote(Note):
    """The note on a family that was chosen from the data."""

    reason: str


def choose_family_by_fit(x: Floats, y: Floats) -> FamilyChoice:
    """Choose the normal family, unless the one rival that suits the values fits clearly better.

    `y` holds the respondents' outcomes, and `x` their regression terms, of shape (terms, units).
    """
    if y.min() < 0:
        return FamilyChoice("normal", "the outcome has negative values")
    share_of_zeros = float(np.mean(y == 0))
    rival, description = _choose_rival(y, share_of_zeros)
    n_respondents = len(y)
    x, y = _thin_units(x, y)
    is_thinned = len(y) < n_respondents

    try:
        rival_log_likelihood = _maximise_log_likelihood(rival, x, y)
        if rival == HurdleGamma():
            is_positive = y > 0
            if is_positive.sum() < _MIN_POSITIVES_PER_TERM * len(x):
                return FamilyChoice(
                    "normal", f"{description}, with too few positive amounts for a hurdle model"
                )
            if share_of_zeros >= _DECISIVE_SHARE_OF_ZEROS:
                return FamilyChoice(
                    rival.name, f"{description}, which a normal distribution cannot produce"
                )
            # A probability of 0 and a density there do not compare, so the other amounts decide.
            x = x[:, is_positive]
            x = x[find_independent_terms(x)]
            y = y[is_positive]
            rival_log_likelihood = _maximise_log_likelihood(Gamma(), x, y)
        gain = rival_log_likelihood - _maximise_log_likelihood(Normal(), x, y)
    except FitError:
        return FamilyChoice(
            "normal", f"{description}, but the {rival.name} regression could not be fitted"
        )

    if gain > max(_MIN_GAIN, _MIN_GAIN_PER_UNIT * len(y)):
        n_fitted = f"a sample of {len(y):,}" if is_thinned else f"{len(y):,}"
        reason = (
            f"{description}, and this family fits them better than the normal (its AIC is lower by "
            f"{2 * gain:,.0f} on {n_fitted} respondents)"
        )
        return FamilyChoice(rival.name, reason)
    reason = f"{description}, but the {rival.name} does not fit clearly better"
    return FamilyChoice("normal", reason)


def make_family_note(choice: FamilyChoice) -> FamilyNote:
    """Return the note that ``family="auto"`` leaves."""
    note = FamilyNote(f"family='auto' chose {choice.family!r}: {choice.reason}.", Kind.FAMILY)
    note.reason = choice.reason
    return note


def _choose_rival(y: Floats, share_of_zeros: float) -> tuple[Family, str]:
    """Return the family for these non-negative values, and a clause that describes them."""
    are_whole_numbers = (y == np.floor(y)).all()
    max_median = _MAX_MEDIAN_COUNT_WITH_ZEROS if share_of_zeros else _MAX_MEDIAN_COUNT
    if are_whole_numbers and np.median(y[y > 0]) <= max_median:
        return NegativeBinomial(), "the outcomes are whole numbers"
    if share_of_zeros:
        return HurdleGamma(), f"the outcomes are amounts of which {share_of_zeros:.1%} are 0"
    return Gamma(), "the outcomes are positive amounts"


def _thin_units(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Keep every k-th unit of a large study, unless that makes the terms collinear."""
    step = len(y) // _MAX_ROWS_FITTED + 1
    thinned_x = x[:, ::step]
    if np.linalg.matrix_rank(thinned_x @ thinned_x.T, hermitian=True) < len(x):
        return x, y
    return thinned_x, y[::step]


def _maximise_log_likelihood(family: Family, x: Floats, y: Floats) -> float:
    """Fit the family's regression of `y` on the terms `x`, and return its log likelihood."""
    unnamed_terms = ("",) * len(x)
    parameters = {p.name: p for p in family.list_parameters({"beta": unnamed_terms})}
    matrices = {name: x for name, parameter in parameters.items() if parameter.terms}
    # A scaling is centred on the fit, so its origin is the estimate.
    scalings = fit_scalings(family, parameters, matrices, y)
    estimates = {
        name: parameters[name].constrain(scaling.origin[None]) for name, scaling in scalings.items()
    }
    return float(build_outcome_law(family, matrices, estimates).compute_log_density(y[None]).sum())
