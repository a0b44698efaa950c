"""An outcome's levels and its mean in words, with the `labels` that a file gave its codes.

The selection model: a regression for the outcome and a mechanism for its missingness.
"""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic.formula import SimpleFormula

from bayes_mnar.errors import ModelError, require_choice, suggest_name, warn
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.expressions import Expression
from bayes_mnar.model.families import FAMILIES, Family, NormalWithSpread, Ordinal
from bayes_mnar.model.scales import TRANSFORMS, Levels, Transform, are_numbers, read_levels, scores
from bayes_mnar.model.survey import Survey, as_survey
from bayes_mnar.names import quote_column
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.links import Link, get_link

_OTHER_NAMES = {
    "gaussian": "normal",
    "binary": "bernoulli",
    "binomial": "bernoulli",
    "logistic": "bernoulli",
    "poisson": "negative-binomial",
    "count": "negative-binomial",
    "two-part": "hurdle-gamma",
    "tweedie": "hurdle-gamma",
    "cumulative": "ordinal",
    "multinomial": "categorical",
    "nominal": "categorical",
}
_BY_CATEGORY = (
    "family='categorical' stands for an outcome of 0 and 1 for each category, and this step takes "
    "one outcome. Use auto_plan, draw_plan or external_follow_up, or reduce it to two categories."
)


@dataclass(frozen=True, init=False, repr=False)
class SelectionModel:
    """A regression of y on x, and the mechanism g(Pr(M = 1 | x, y)) = w'lam + z'psi.

    Parameters
    ----------
    formula : str
        The regression, such as ``"y ~ x + C(group)"`` or ``"log(wage) ~ bs(age, df=4)"``.
    missingness : str, optional
        The terms of the mechanism. Those that hold the outcome form z, the others w.
        Left out, it is the regression's terms plus the outcome.
    link : {"logit", "probit", "cloglog"}
        The mechanism's link g.
    family : str, default "normal"
        The outcome's distribution given x: "normal", "bernoulli", "negative-binomial", "ordinal",
        "gamma" or "hurdle-gamma". ``"auto"`` chooses from the respondents' values, and
        the results say why. ``"categorical"`` is for categories without an order.
    spread : str, optional
        Terms in which the log of a normal outcome's standard deviation is linear.
    levels : list, optional
        The values of a binary or ordinal outcome, from low to high. The second of two counts as
        1. Left out, they are read from the data.
    survey : Survey, optional
        The weights, strata and clusters. Left out, the units are independent and count alike.
    gaps : {"refuse", "keep"}, default "refuse"
        With ``"keep"``, rows with a gap in a covariate stay in the study. A category gets the
        level "not recorded", and a number its median and an indicator.

    Examples
    --------
    >>> SelectionModel("y ~ x")
    SelectionModel(formula='y ~ x', missingness='x + y', link='logit')
    >>> SelectionModel("voted ~ age", family="bernoulli", levels=["no", "yes"]).levels
    ('no', 'yes')
    """

    formula: str
    missingness: str
    link: str
    family: str
    spread: str | None
    levels: Levels | None
    survey: Survey | None
    gaps: str
    outcome: str
    """The outcome's column."""
    covariates: tuple[str, ...]
    """The other columns that any formula uses."""

    def __init__(
        self,
        formula: str,
        missingness: str | None = None,
        link: str = "logit",
        *,
        family: str = "normal",
        spread: str | None = None,
        levels: Iterable[Any] | None = None,
        survey: Survey | None = None,
        gaps: str = "refuse",
    ) -> None:
        def settle(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        require_choice("gaps", gaps, ("refuse", "keep"))
        settle("gaps", gaps)
        settle("survey", as_survey(survey))
        settle("formula", formula)
        settle("link", get_link(link).name)
        settle("outcome", self._response.columns[0])
        settle("family", family)
        settle("spread", spread)
        self._check_family()
        settle("levels", read_levels(family, levels))
        if missingness is None:
            terms = [*self.regression_terms, *formulas.parse(formula).lhs]
            missingness = " + ".join(formulas.source(t) for t in terms if formulas.expressions(t))
        settle("missingness", missingness)
        in_regression = [
            c for terms in self.outcome_terms.values() for c in formulas.columns(terms)
        ]
        if self.outcome in in_regression:
            raise ModelError(
                f"The outcome {self.outcome!r} is on both sides of {formula!r}, or in spread=. "
                "Terms with the outcome belong in missingness=."
            )
        in_mechanism = formulas.columns(self.mechanism_terms)
        if self.outcome not in in_mechanism:
            raise ModelError(
                f"No term of missingness={missingness!r} holds the outcome, so there is no psi "
                f"to test. Add '+ {quote_column(self.outcome)}'; for a MAR scenario set its psi to 0."
            )
        columns = dict.fromkeys([*in_regression, *in_mechanism])
        settle("covariates", tuple(name for name in columns if name != self.outcome))
        if self.survey and self.outcome in self.survey.columns:
            raise ModelError(f"The outcome {self.outcome!r} cannot be a column of the survey too.")
        for note in self.notes:
            warn(note)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Where a formula may not say what its writer meant."""
        texts = filter(None, (self.formula, self.missingness, self.spread))
        lost = dict(pair for text in texts for pair in formulas.lost_powers(text))
        return tuple(
            f"In a formula, {written} means an interaction with itself, which adds nothing. So the "
            f"model has no such power. Write {meant}."
            for written, meant in lost.items()
        )

    def _check_family(self) -> None:
        known = (*FAMILIES, "categorical", "auto")
        if not isinstance(self.family, str) or self.family not in known:
            near = _OTHER_NAMES.get(str(self.family).casefold(), self.family)
            raise ModelError(f"family={self.family!r} is not known. {suggest_name(near, known)}")
        if self.family in ("normal", "auto"):
            return
        if self.spread is not None:
            raise ModelError(
                f"spread= is for the normal family. Under {self.family!r} the spread follows from "
                "the mean: leave it out, or bring your own model through from_predictive."
            )
        if self.transform:
            raise ModelError(
                f"family={self.family!r} takes the outcome as it is, not {self.response}. Write "
                f"'{quote_column(self.outcome)} ~ ...': the family has its own link for the mean."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return SelectionModel.from_dict, (self.to_dict(),)

    def __repr__(self) -> str:
        return f"SelectionModel({', '.join(f'{k}={v!r}' for k, v in self._arguments.items())})"

    @property
    def g(self) -> Link:
        """The link function."""
        return get_link(self.link)

    @cached_property
    def outcome_family(self) -> Family:
        """The outcome's distribution given the covariates."""
        if self.family == "categorical":
            raise ModelError(_BY_CATEGORY)
        if self.family == "auto" or (self.family == "ordinal" and self.levels is None):
            raise ModelError(
                f"With family={self.family!r} the data decide the outcome's distribution, and here "
                "there are none. Name the family, and give an ordinal outcome's levels=."
            )
        if self.family == "ordinal" and self.levels:
            return Ordinal(scores(self.levels), tuple(map(str, self.levels)))
        return FAMILIES[self.family]() if self.spread is None else NormalWithSpread()

    @property
    def description(self) -> str:
        """The regression with its family, for titles."""
        if self.spread is not None:
            return f"{self.formula} (spread: {self.spread})"
        return self.formula if self.family == "normal" else f"{self.formula} ({self.family})"

    def labelled(self, raw: Floats) -> Any:
        """Outcomes as the data wrote them: each score as its level, if there are levels."""
        if self.levels is None or (are_numbers(self.levels) and scores(self.levels) == self.levels):
            return raw
        codes = np.where(np.isnan(raw), -1, np.searchsorted(scores(self.levels), raw))
        if are_numbers(self.levels):
            return np.append(self.levels, np.nan)[codes]
        return pd.Categorical.from_codes(codes, list(self.levels), ordered=True)

    @cached_property
    def outcome_terms(self) -> dict[str, Any]:
        """The formulaic terms of beta, and of any other set of the family's coefficients."""
        terms = {"beta": self.regression_terms}
        if second := FAMILIES.get(self.family, Family).second_regression:
            terms[second] = self.regression_terms
        if self.spread is not None:
            terms["spread"] = formulas.right_side(self.spread)
        return terms

    @property
    def all_terms(self) -> list[Any]:
        """The formulaic terms of every formula."""
        return [t for terms in (*self.outcome_terms.values(), self.mechanism_terms) for t in terms]

    @cached_property
    def regression_terms(self) -> Any:
        """The right side of the regression, as formulaic terms."""
        return formulas.one_sided(formulas.parse(self.formula).rhs, self.formula)

    @cached_property
    def mechanism_terms(self) -> Any:
        """The terms of w and z together, as formulaic terms."""
        text = self.missingness
        terms = formulas.right_side(text)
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
            if factors[0].column_of(factors[0].tree) is not None or (
                call and call[0] in TRANSFORMS
            ):
                return factors[0]
        raise ModelError(
            f"The formula {self.formula!r} needs one outcome to the left of '~': a column, or "
            f"{', '.join(TRANSFORMS)} of one. Compute any other outcome as a column of the data."
        )

    @property
    def response(self) -> str:
        """The left side of the regression: the outcome, or a transform of it."""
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
        factors = formulas.factors(self.all_terms)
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
        factors = [f for f in formulas.factors(self.mechanism_terms) if self.outcome in f.columns]
        raw = np.array(sorted(set().union(*(factor.thresholds() for factor in factors))))
        values = np.union1d(raw, self.to_response(raw))
        return values[np.isfinite(values)]

    def holds_outcome(self, term: Any) -> bool:
        """Whether a term of the mechanism belongs to z."""
        return self.outcome in formulas.columns([term])

    def with_terms(self, *terms: str) -> "SelectionModel":
        """The same model with more terms in its mechanism."""
        return self.replace(missingness=" + ".join([self.missingness, *terms]))

    def replace(self, **changes: Any) -> "SelectionModel":
        """The model with some arguments changed, as in ``model.replace(family="gamma")``."""
        return SelectionModel(**{**self._arguments, **changes})

    def to_pymc(
        self,
        data: pd.DataFrame,
        priors: Mapping[str, Any] | None = None,
        *,
        drop_incomplete: bool = False,
    ) -> Any:
        """The joint model of these data as a `pm.Model`, to sample, change and give to `from_pymc`.

        Its free variables are ``beta``, ``lam``, ``psi`` and the family's own, such as ``sigma``,
        in the data's units. The arguments are those of `fit`.
        """
        from bayes_mnar.bayes.user_pymc import to_pymc  # The one import against the layers.

        return to_pymc(self, data, priors, drop_incomplete=drop_incomplete)

    @property
    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, without the keyword-only ones that have their defaults."""
        parameters = inspect.signature(SelectionModel).parameters.values()
        return {
            p.name: getattr(self, p.name)
            for p in parameters
            if p.kind is not p.KEYWORD_ONLY or getattr(self, p.name) != p.default
        }

    def to_dict(self) -> dict[str, Any]:
        """The arguments that rebuild this model, as JSON can hold them."""
        stored = {k: list(v) if isinstance(v, tuple) else v for k, v in self._arguments.items()}
        return stored | ({"survey": self.survey.to_dict()} if self.survey else {})

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> "SelectionModel":
        """The inverse of `to_dict`."""
        return SelectionModel(**stored)


def require_model(model: object) -> SelectionModel:
    """`model`, or an error that shows how to make one."""
    if not isinstance(model, SelectionModel):
        raise ModelError(
            f"Expected a model such as SelectionModel('y ~ x'), not a {type(model).__name__}."
        )
    return model


Labels = Mapping[Any, str] | None


def level_names(model: SelectionModel, labels: Labels = None) -> list[str]:
    """The levels of a binary or ordinal outcome, from low to high."""
    return [str((labels or {}).get(level, level)) for level in model.levels or (0, 1)]


def mean_in_words(model: SelectionModel, labels: Labels = None) -> str:
    """Such as "mean of cost", or "share with smokes = yes"."""
    if model.family == "bernoulli":
        return f"share with {model.outcome} = {level_names(model, labels)[1]}"
    return f"mean {'score ' * (model.family == 'ordinal')}of {model.outcome}"
