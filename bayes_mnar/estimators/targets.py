"""What is to be estimated: the coefficients of a formula in the whole population.

`Target` is the checked formula, and `fit_weighted_regression` its weighted fit. Designs,
estimates, imputations and simulations all share them. The other functions split a formula that
names several outcomes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.errors import FitError, ModelError, format_list, require_choice, warn
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.basis import Basis
from bayes_mnar.model.outcome_models import get_left_side, split_outcomes
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.whitening import compute_whitener
from bayes_mnar.names import decode_formula, encode_formula, quote_column, remove_backticks
from bayes_mnar.numerics.binary_regression import BinaryData, fit_binary
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.links import LOGIT


@dataclass(frozen=True)
class Target:
    """A linear or logistic regression of the outcome. The mean is the one on an intercept."""

    model: SelectionModel
    """The formula, with its outcome, transform and covariates. The rest has no meaning."""
    is_logistic: bool

    @classmethod
    def from_formula(
        cls, study_model: SelectionModel, formula: str | None = None, link: str | None = None
    ) -> "Target":
        """Check a formula against the model `study_model`. Without one, the target is the mean.

        `link` is "identity" or "logit". By default a binary outcome with covariates has the logit.
        """
        require_choice("link", link, (None, "identity", "logit"))
        if formula is None and link == "logit":
            raise ModelError("link='logit' is for a formula. Leave it out for means.")
        outcome = quote_column(study_model.outcome)
        text = f"{outcome} ~ 1" if formula is None else formula
        if isinstance(text, str) and "~" not in text:
            raise ModelError(
                f"The target of estimation must be a formula such as '{outcome} ~ arm', "
                f"not {text!r}. Leave it out for the mean."
            )
        model = SelectionModel(text, gaps=study_model.gaps)
        if model.outcome != study_model.outcome:
            raise ModelError(
                f"The study's outcome is {study_model.outcome!r}, but {text!r} is about "
                f"{model.outcome!r}. Put the study's outcome on the left."
            )
        if link is None:
            return cls(
                model, is_logistic=study_model.family == "bernoulli" and bool(model.covariates)
            )
        return cls(model, is_logistic=link == "logit")

    def build_basis(self, frame: pd.DataFrame) -> Basis:
        """Set up the formula's terms on these rows."""
        return Basis(self.model.regression_terms, frame)

    def __str__(self) -> str:
        """Return the target in words, such as "the mean of y"."""
        if not self.model.covariates and not self.is_logistic:
            return f"the mean of {self.model.response}"
        kind = "logistic" if self.is_logistic else "linear"
        return f"the {kind} regression {remove_backticks(self.model.formula)}"


class WeightedFit(NamedTuple):
    """The solution of a weighted regression's estimating equations."""

    coefficients: Floats
    fitted: Floats
    """Each unit's fitted mean."""
    influence: Floats
    """The derivative of each coefficient in each unit's outcome, of shape (terms, units)."""


def fit_weighted_regression(
    terms: Floats, y: Floats, weights: Floats, *, logistic: bool, eligible: Floats | None = None
) -> WeightedFit:
    """Solve ``sum_i weight_i x_i (y_i - eligible_i mean(x_i'b)) = 0`` for the coefficients b.

    Parameters
    ----------
    terms : array of shape (terms, units)
        The regressors x.
    y : array of shape (units,)
        The equations are linear in y, so it may hold completed values outside the outcome's range.
    weights : array of shape (units,)
        The units' weights.
    logistic : bool
        Whether the mean is expit(x'b), and not x'b.
    eligible : array of shape (units,), optional
        Each unit's estimated indicator of eligibility, which need not be 0 or 1. The unit counts as
        this many eligible ones, and y is their total. The default is 1.

    Raises
    ------
    FitError
        If a group has no eligible units, or a logistic fit has no finite estimate.
    """
    if len(terms) == 1 and not logistic and eligible is None:  # A mean, in closed form.
        influence = terms * (weights / (weights @ terms[0] ** 2))
        coefficients = influence @ y
        return WeightedFit(coefficients, coefficients[0] * terms[0], influence)

    n_units = len(y)
    relative_weights = weights / weights.mean()
    whitening = compute_whitener(terms * np.sqrt(relative_weights))
    whitened_terms = whitening @ terms
    if eligible is None:
        products = np.eye(len(whitened_terms))
    else:
        products = (whitened_terms * (relative_weights * eligible / n_units)) @ whitened_terms.T
        if np.linalg.eigvalsh(products)[0] < 1e-6:
            raise FitError(
                "So many of a group's contacts are ineligible that its estimated number of "
                "eligible units is 0. Merge small groups."
            )
    if logistic:
        n_trials = 1.0 if eligible is None else eligible
        return _solve_logistic(whitened_terms, whitening, y, relative_weights, n_trials)
    weighted_terms = whitened_terms * (relative_weights / n_units)
    influence = np.linalg.solve(products, whitening).T @ weighted_terms
    coefficients = influence @ y
    return WeightedFit(coefficients, coefficients @ terms, influence)


def _solve_logistic(
    whitened_terms: Floats, whitening: Floats, y: Floats, weights: Floats, n_trials: Floats | float
) -> WeightedFit:
    """Fit y successes in `n_trials` on the whitened terms, and transform the fit back."""
    successes = weights * y
    failures = weights * (n_trials - y)
    data = BinaryData(LOGIT, whitened_terms, successes, failures, np.zeros(len(y)))
    fit = fit_binary(data, np.zeros(len(whitened_terms)), 1e-13)
    if fit.is_separated.any() or not (fit.converged and fit.is_estimable.all()):
        raise FitError(
            "The logistic regression has no finite estimate, because a group's estimated "
            "proportion is not strictly between 0 and 1. Merge small groups, or use "
            "link='identity'."
        )
    return WeightedFit(
        coefficients=whitening.T @ fit.coefficients,
        fitted=special.expit(fit.coefficients @ whitened_terms),
        influence=whitening.T @ fit.covariance @ (whitened_terms * weights),
    )


def warn_of_uncentred_interactions(
    names: Sequence[str], terms: Floats, row: int
) -> tuple[str, ...]:
    """Warn if an uncentred interaction keeps the coefficient of term `row` from being an average.

    An interaction counts as uncentred if its mean differs between the units with high and low
    values of that term, by over a quarter of its standard deviation among the former. `terms` has a
    row for each of the `names`.
    """
    effect = names[row]
    is_high = terms[row] > terms[row].mean()
    uncentred = []
    for name, values in zip(names, terms, strict=True):
        is_interaction = name != effect and f":{effect}:" in f":{name}:"
        if not is_interaction:
            continue
        difference = values[is_high].mean() - values[~is_high].mean()
        if abs(difference) > values[is_high].std() / 4:
            uncentred.append(name)
    if not uncentred:
        return ()
    text = (
        f"The coefficient {effect} is the effect only where the covariate that it interacts with "
        f"is 0 or at its reference level. The formula has {format_list(uncentred)}. For the "
        "average effect, remove the interaction or centre the covariate, as in arm * center(age)."
    )
    return (warn(text),)


def split_formula_by_outcome(formula: object) -> dict[str, str]:
    """Split a formula into one for each outcome on its left, by name. ``"~ x"`` names none.

    An outcome is a column, whatever its transform, or else an expression such as ``I(y > 0)``.
    """
    if not isinstance(formula, str) or "~" not in formula:
        raise ModelError(
            f"The target of estimation must be a formula such as 'y ~ arm', not {formula!r}. "
            "Leave it out for the mean."
        )
    if not get_left_side(formula):
        return {}
    formula_by_outcome: dict[str, str] = {}
    for single_formula in split_outcomes(formula):
        name, outcome_formula = _name_outcome(single_formula)
        if name in formula_by_outcome:
            raise ModelError(f"{name!r} appears twice on the left of {formula!r}. Make two calls.")
        formula_by_outcome[name] = outcome_formula
    return formula_by_outcome


def select_outcome_formula(formula: str | None, outcome: str, column: str) -> str | None:
    """Return the part of a formula that applies to one outcome, or None if no part does.

    A formula applies if its left side names the `outcome`, names the `column` that the outcome is
    derived from, or is empty. In the last two cases the outcome is put on the left.
    """
    if formula is None:
        return None
    formula_by_outcome = split_formula_by_outcome(formula)
    if outcome in formula_by_outcome:
        return formula_by_outcome[outcome]
    if formula_by_outcome and column not in formula_by_outcome:
        return None
    return f"{quote_column(outcome)} ~ {_get_right_side(formula)}"


def _name_outcome(formula: str) -> tuple[str, str]:
    """Return the name of a formula's one outcome, and the formula in terms of that name.

    A left side that is no column or transform of one is an expression. It becomes the quoted name
    of a derived column.
    """
    response = get_left_side(formula)
    try:
        return SelectionModel(f"{response} ~ 1").outcome, formula
    except ModelError:
        factors = formulas.list_factors(formulas.parse_right_side(response))
        name = factors[0].text if len(factors) == 1 else response
        return name, f"{quote_column(name)} ~ {_get_right_side(formula)}"


def _get_right_side(formula: str) -> str:
    """Return the text after the tilde. A tilde inside a quoted column name does not count."""
    _, _, right_side = encode_formula(formula).partition("~")
    return decode_formula(right_side).strip()
