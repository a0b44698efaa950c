"""The selection model: a regression for the outcome and a mechanism for its missingness."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from formulaic.formula import SimpleFormula

from bayes_mnar import limits
from bayes_mnar.compiled import Floats
from bayes_mnar.errors import ModelError
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.expressions import Expression
from bayes_mnar.model.families import Family, Normal
from bayes_mnar.model.links import Link, get_link
from bayes_mnar.model.transforms import TRANSFORMS, Transform


@dataclass(frozen=True, init=False)
class SelectionModel:
    """A normal regression of y on x, and the mechanism g(Pr(M = 1 | x, y)) = w'lam + z'psi.

    Parameters
    ----------
    formula
        The regression, such as ``"y ~ x + C(group)"`` or ``"log(wage) ~ bs(age, df=4)"``.
    missingness
        The terms of the mechanism. Those that hold the outcome form z, the others w.
        Left out, it is the regression's terms plus the outcome.
    link
        ``"logit"``, ``"probit"`` or ``"cloglog"``.

    Examples
    --------
    >>> SelectionModel("y ~ x")
    SelectionModel(formula='y ~ x', missingness='x + y', link='logit')
    """

    formula: str
    missingness: str
    link: str
    outcome: str = field(repr=False)
    """The outcome's column."""
    covariates: tuple[str, ...] = field(repr=False)
    """The other columns that either formula uses."""

    def __init__(self, formula: str, missingness: str | None = None, link: str = "logit") -> None:
        def settle(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        settle("formula", formula)
        settle("link", get_link(link).name)
        settle("outcome", self._response.columns[0])
        if missingness is None:
            terms = [*self.regression_terms, *formulas.parse(formula).lhs]
            missingness = " + ".join(formulas.source(t) for t in terms if formulas.expressions(t))
        settle("missingness", missingness)
        in_regression = _columns(self.regression_terms)
        if self.outcome in in_regression:
            raise ModelError(
                f"The outcome {self.outcome!r} is on both sides of {formula!r}. "
                "Terms with the outcome belong in `missingness`."
            )
        in_mechanism = _columns(self.mechanism_terms)
        if self.outcome not in in_mechanism:
            raise ModelError(
                f"No term of missingness={missingness!r} holds the outcome, so there is no psi "
                f"to test. Add '+ {self.outcome}'; for a MAR scenario set its psi to 0."
            )
        columns = dict.fromkeys([*in_regression, *in_mechanism])
        settle("covariates", tuple(name for name in columns if name != self.outcome))

    def __reduce__(self) -> tuple[Any, ...]:
        return SelectionModel, (self.formula, self.missingness, self.link)

    @property
    def g(self) -> Link:
        """The link function."""
        return get_link(self.link)

    @property
    def outcome_family(self) -> Family:
        """The outcome's distribution given the covariates."""
        return Normal()

    @cached_property
    def regression_terms(self) -> Any:
        """The right side of the regression, as formulaic terms."""
        return _one_sided(formulas.parse(self.formula).rhs, self.formula)

    @cached_property
    def mechanism_terms(self) -> Any:
        """The terms of w and z together, as formulaic terms."""
        text = self.missingness
        parsed = formulas.parse(text.lstrip().removeprefix("~") if isinstance(text, str) else text)
        terms = _one_sided(parsed, text)
        if all(formulas.expressions(term) for term in terms):
            raise ModelError(
                f"missingness={text!r} has no intercept, which recovering only some outcomes "
                "shifts. Remove the '0 +' or '- 1'."
            )
        return terms

    @cached_property
    def _response(self) -> Expression:
        left = getattr(formulas.parse(self.formula), "lhs", None)
        factors = (
            [factor for term in left for factor in formulas.expressions(term)]
            if isinstance(left, SimpleFormula)
            else []
        )
        if len(factors) == 1:
            call = factors[0].call_on_column()
            if factors[0].column_of(factors[0].tree) or (call and call[0] in TRANSFORMS):
                return factors[0]
        raise ModelError(
            f"The formula {self.formula!r} needs one outcome to the left of '~': a column, or "
            f"{', '.join(TRANSFORMS)} of one. Compute any other outcome as a column of the data."
        )

    @property
    def response(self) -> str:
        """The left side of the regression: the outcome on the scale on which it is normal."""
        return self._response.text

    @cached_property
    def _transform(self) -> str | None:
        call = self._response.call_on_column()
        return call[0] if call else None

    @property
    def transform(self) -> Transform | None:
        """What the regression's left side does to the outcome, if anything."""
        return TRANSFORMS[self._transform] if self._transform else None

    def to_response(self, raw: Floats) -> Floats:
        """Outcomes as recorded, put on the regression's scale."""
        with np.errstate(all="ignore"):
            return getattr(np, self.transform.name)(raw) if self.transform else raw

    def from_response(self, y: Floats) -> Floats:
        """Outcomes on the regression's scale, put back in the units of their column."""
        return self.transform.inverse(y, np) if self.transform else y

    def log_jacobian(self, y: Floats) -> Floats:
        """What turns a log density on the regression's scale into one of the outcome itself."""
        return self.transform.log_slope(self.from_response(y), np) if self.transform else 0 * y

    @cached_property
    def categorical(self) -> tuple[str, ...]:
        """The covariates that are only ever used as `C(name)`."""
        factors = _factors([*self.regression_terms, *self.mechanism_terms])
        return tuple(
            name
            for name in self.covariates
            if all(f.call_on_column() == ("C", name) for f in factors if name in f.columns)
        )

    @cached_property
    def is_linear(self) -> bool:
        """Whether z is linear in the regression's outcome."""
        return all(
            sum(f.degree(self.outcome, self._transform) for f in formulas.expressions(term)) <= 1
            for term in self.mechanism_terms
        )

    @cached_property
    def thresholds(self) -> Floats:
        """Outcomes, on the regression's scale, at which z may jump or bend."""
        factors = [f for f in _factors(self.mechanism_terms) if self.outcome in f.columns]
        raw = np.array(sorted(set().union(*(factor.thresholds() for factor in factors))))
        values = np.union1d(raw, self.to_response(raw))
        return values[np.isfinite(values)]

    def holds_outcome(self, term: Any) -> bool:
        """Whether a term of the mechanism belongs to z."""
        return self.outcome in _columns([term])

    def with_terms(self, *terms: str) -> "SelectionModel":
        """The same model with more terms in its mechanism."""
        return SelectionModel(self.formula, " + ".join([self.missingness, *terms]), self.link)

    def to_dict(self) -> dict[str, str]:
        """The arguments that rebuild this model."""
        return {"formula": self.formula, "missingness": self.missingness, "link": self.link}


def require_model(model: object) -> SelectionModel:
    """`model`, or an error that shows how to make one."""
    if not isinstance(model, SelectionModel):
        raise ModelError(
            f"Expected a model such as SelectionModel('y ~ x'), not a {type(model).__name__}."
        )
    return model


def _one_sided(parsed: Any, text: str) -> Any:
    if not isinstance(parsed, SimpleFormula) or len(parsed) == 0:
        raise ModelError(
            f"{text!r} must list terms joined by '+'. Only the regression has a '~', and '|' "
            "has no meaning here."
        )
    limits.require_within(len(parsed), limits.TERMS, "terms in a formula", "Use fewer terms.")
    return parsed


def _factors(terms: Any) -> list[Expression]:
    return [factor for term in terms for factor in formulas.expressions(term)]


def _columns(terms: Any) -> list[str]:
    return [name for factor in _factors(terms) for name in factor.columns]
