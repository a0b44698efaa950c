"""Which family suits the respondents' outcomes, where those are amounts or counts."""

import numpy as np

from bayes_mnar.errors import FitError
from bayes_mnar.model.basis import independent_rows
from bayes_mnar.model.families import Family, Gamma, HurdleGamma, NegativeBinomial, Normal
from bayes_mnar.model.families.regression import fitted_scalings
from bayes_mnar.model.terms import law_of
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Floats

# The gain in log likelihood that is worth leaving the paper's model for: in all, and for each unit.
_CLEAR, _LARGE = 10.0, 0.02
_MOST_ROWS = 5_000
_AMOUNT = 30
"""Positive whole numbers with a median above this are amounts, not counts."""
_LARGEST_COUNT = 200
"""So are those with zeros, if the median of the others is above this."""
_MANY_ZEROS, _EACH_TERM = 0.02, 5


def family_by_fit(x: Floats, y: Floats) -> tuple[str, str]:
    """The family for the known outcomes `y`, with the reason. `x` has a row for each term."""
    if y.min() < 0:
        return "normal", "the outcome has negative values"
    zeros, whole = float(np.mean(y == 0)), bool((y == np.floor(y)).all())
    rival: Family
    if whole and np.median(y[y > 0]) <= (_LARGEST_COUNT if zeros else _AMOUNT):
        rival, values = NegativeBinomial(), "whole numbers"
    elif zeros:
        rival, values = HurdleGamma(), f"amounts of which {zeros:.1%} are 0"
    else:
        rival, values = Gamma(), "positive amounts"
    some = slice(None, None, len(y) // _MOST_ROWS + 1)
    if np.linalg.matrix_rank(x[:, some] @ x[:, some].T, hermitian=True) < len(x):
        some = slice(None)
    sampled = "a sample of " * (len(y[some]) < len(y))
    x, y = x[:, some], y[some]
    try:
        fit = _log_likelihood(rival, x, y)
        if rival == HurdleGamma():
            if np.sum(y > 0) < _EACH_TERM * len(x):
                return "normal", f"the outcomes are {values}, with too few others to fit apart"
            if zeros >= _MANY_ZEROS:
                return rival.name, f"the outcomes are {values}, which a normal cannot give"
            # A probability of 0 and a density there do not compare, so the other amounts decide.
            x, y = x[:, y > 0][independent_rows(x[:, y > 0])], y[y > 0]
            fit = _log_likelihood(Gamma(), x, y)
        gain = fit - _log_likelihood(Normal(), x, y)
    except FitError:
        return "normal", f"the outcomes are {values}, but the {rival.name} regression has no fit"
    if gain > max(_CLEAR, _LARGE * len(y)):
        return rival.name, (
            f"the outcomes are {values}, and it fits them better than the normal (its AIC is "
            f"lower by {2 * gain:,.0f} on {sampled}{len(y):,} respondents)"
        )
    return "normal", f"the outcomes are {values}, but the {rival.name} does not fit clearly better"


def _log_likelihood(family: Family, x: Floats, y: Floats) -> float:
    parameters = {p.name: p for p in family.parameters({"beta": ("",) * len(x)})}
    matrices = {name: x for name, parameter in parameters.items() if parameter.terms}
    scalings = fitted_scalings(family, parameters, matrices, y)
    values = {name: parameters[name].of(s.origin[None]) for name, s in scalings.items()}
    return float(law_of(family, matrices, values).log_density(y[None]).sum())


class FamilyNote(Note):
    """The note on a family that was chosen from the data."""

    reason: str


def family_note(family: str, reason: str) -> FamilyNote:
    """The note that ``family="auto"`` leaves."""
    note = FamilyNote(f"family='auto' chose {family!r}: {reason}.", Kind.FAMILY)
    note.reason = reason
    return note
