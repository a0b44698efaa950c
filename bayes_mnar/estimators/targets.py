"""What is to be estimated: the coefficients of a formula in the whole population."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.errors import FitError, ModelError, format_list, require_choice, warn
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.basis import Basis, whitener
from bayes_mnar.model.outcome_models import left_side, split_outcomes
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.names import decode_formula, encode_formula, quote_column, remove_backticks
from bayes_mnar.numerics.binary_regression import BinaryData, fit_binary
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.links import LOGIT


@dataclass(frozen=True)
class Target:
    """A linear or logistic regression of the outcome. The mean is the one on an intercept."""

    model: SelectionModel
    """The formula, with its outcome, transform and covariates. The rest has no meaning."""
    logistic: bool

    @classmethod
    def of(cls, study: SelectionModel, formula: Any = None, link: str | None = None) -> "Target":
        """Check a formula against the `study`'s model. Without one, the target is the mean."""
        require_choice("link", link, (None, "identity", "logit"))
        if formula is None and link == "logit":
            raise ModelError("link='logit' is for a formula. Leave it out for means.")
        text = f"{quote_column(study.outcome)} ~ 1" if formula is None else formula
        if isinstance(text, str) and "~" not in text:
            raise ModelError(
                f"What is to be estimated is a formula such as '{quote_column(study.outcome)} ~ arm', "
                f"not {text!r}. Leave it out for the mean."
            )
        model = SelectionModel(text, gaps=study.gaps)
        if model.outcome != study.outcome:
            raise ModelError(
                f"The study's outcome is {study.outcome!r}, and {text!r} is about "
                f"{model.outcome!r}. Put that outcome on the left."
            )
        by_default = study.family == "bernoulli" and bool(model.covariates)
        return cls(model, by_default if link is None else link == "logit")

    def basis(self, frame: pd.DataFrame) -> Basis:
        """The formula's terms, set up on these rows."""
        return Basis(self.model.regression_terms, frame)

    def __str__(self) -> str:
        if not self.model.covariates and not self.logistic:
            return f"the mean of {self.model.response}"
        kind = "logistic" if self.logistic else "linear"
        return f"the {kind} regression {remove_backticks(self.model.formula)}"


def interaction_notes(names: Sequence[str], terms: Floats, row: int) -> tuple[str, ...]:
    """A warning, if an interaction that is not centred keeps a coefficient from being an average.

    The interaction's mean then differs between the units with high and low values of the term.
    """
    high = terms[row] > terms[row].mean()
    others = [
        name
        for name, values in zip(names, terms, strict=True)
        if name != names[row]
        and f":{names[row]}:" in f":{name}:"
        and abs(values[high].mean() - values[~high].mean()) > values[high].std() / 4
    ]
    if not others:
        return ()
    text = (
        f"The formula has {format_list(others)}, so {names[row]} is the effect only where what it "
        "interacts with is 0 or at its reference level. For the effect in the whole trial, leave "
        "the interaction out, or centre the covariate, as in arm * center(age)."
    )
    return (warn(text),)


def outcomes_in(formula: Any) -> dict[str, str]:
    """Each outcome on the left of a formula, with its own formula. ``"~ x"`` names none.

    An outcome is a column, whatever its transform, or else an expression such as ``I(y > 0)``.
    """
    if not isinstance(formula, str) or "~" not in formula:
        raise ModelError(
            f"What is to be estimated is a formula such as 'y ~ arm', not {formula!r}. Leave it "
            "out for the mean."
        )
    found: dict[str, str] = {}
    for own in split_outcomes(formula) if left_side(formula) else ():
        try:
            name = SelectionModel(f"{left_side(own)} ~ 1").outcome
        except ModelError:
            read = formulas.factors(formulas.right_side(left_side(own)))
            name = read[0].text if len(read) == 1 else left_side(own)
            own = f"{quote_column(name)} ~ {_right_side(own)}"
        if name in found:
            raise ModelError(f"{name!r} is twice on the left of {formula!r}. Make two calls.")
        found[name] = own
    return found


def formula_for(formula: str | None, outcome: str, column: str) -> str | None:
    """The part of a formula that is about this outcome, or about the `column` that it is from."""
    if formula is None:
        return None
    sides = outcomes_in(formula)
    if outcome in sides or (sides and column not in sides):
        return sides.get(outcome)
    return f"{quote_column(outcome)} ~ {_right_side(formula)}"


def _right_side(formula: str) -> str:
    return decode_formula(encode_formula(formula).partition("~")[2]).strip()


def solve(
    terms: Floats, y: Floats, weights: Floats, logistic: bool, eligible: Floats | None = None
) -> tuple[Floats, Floats, Floats]:
    """The weighted regression's coefficients, its fitted values, and each outcome's influence.

    The influence is the derivative of each coefficient in each outcome. The estimating equations
    are linear in y, so y may be completed values that lie outside the outcome's range. With
    `eligible`, each unit counts as that many, and y is their total.
    """
    if len(terms) == 1 and not logistic and eligible is None:
        influence = terms * (weights / (weights @ terms[0] ** 2))
        return (estimate := influence @ y), estimate[0] * terms[0], influence
    mass = weights / weights.mean()
    whitening = whitener(terms * np.sqrt(mass))
    white, count = whitening @ terms, 1.0 if eligible is None else eligible
    products = np.eye(len(white))
    if eligible is not None:
        products = (white * (mass * eligible / len(y))) @ white.T
        if np.linalg.eigvalsh(products)[0] < 1e-6:
            raise FitError(
                "So many of a group's contacts are ineligible that its eligible units come out as "
                "none. Merge small groups."
            )
    if not logistic:
        influence = np.linalg.solve(products, whitening).T @ (white * (mass / len(y)))
        return influence @ y, (influence @ y) @ terms, influence
    start, zero = np.zeros(len(white)), np.zeros(len(y))
    point, _, inverse, estimable, runaway, converged = fit_binary(
        BinaryData(LOGIT, white, mass * y, mass * (count - y), zero), start, 1e-13
    )
    if runaway.any() or not (converged and estimable.all()):
        raise FitError(
            "The logistic regression has no finite estimate: in some group the outcome's share "
            "comes out as 0 or 1, or beyond. Merge small groups, or use link='identity'."
        )
    influence = whitening.T @ inverse @ (white * mass)
    return whitening.T @ point, special.expit(point @ white), influence
