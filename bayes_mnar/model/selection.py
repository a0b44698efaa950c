"""The selection model: a regression for the outcome, and a mechanism for its missingness.

A `SelectionModel` holds formulas and choices, and no data. `model.terms` applies it to rows. The
functions at the end put a model's outcome into words, for titles and reports.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Term

from bayes_mnar.aliases import JsonObject
from bayes_mnar.errors import ModelError, require_choice, suggest_name, warn
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.expressions import Expression
from bayes_mnar.model.families import FAMILIES, Family, NormalWithSpread, Ordinal
from bayes_mnar.model.scales import (
    TRANSFORMS,
    Levels,
    Transform,
    are_numbers,
    read_levels,
    score_levels,
)
from bayes_mnar.model.survey import Survey, as_survey
from bayes_mnar.model.survival import (
    SURVIVAL_FAMILY,
    SurvivalColumns,
    parse_survival_outcome,
    read_event_levels,
    refuse_survival_outcome,
    replace_left_side,
)
from bayes_mnar.names import quote_column
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.links import Link, get_link

Labels = Mapping[Any, str] | None
"""The label that a data file gave each code of an outcome, if it gave any."""

_FAMILY_SYNONYMS = {
    "gaussian": "normal",
    "t": "student-t",
    "student": "student-t",
    "robust": "student-t",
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
"""The family that an error message suggests, for a name that other software uses."""


@dataclass(frozen=True, init=False, repr=False)
class SelectionModel:
    """A selection model: a regression for the outcome, and a model for its being missing.

    The missingness model is ``g(Pr(M = 1 | x, y)) = w'lam + z'psi``, where M is 1 for a missing
    outcome. w holds the terms that involve only covariates, and z those that involve the outcome.
    The outcome is missing at random (MAR) if psi = 0.

    Parameters
    ----------
    formula : str
        The regression, such as ``"y ~ x + C(group)"`` or ``"log(wage) ~ bs(age, df=4)"``. A normal
        outcome may be transformed by log, log1p, log2, log10 or arcsinh. Text columns are
        categories, and ``C(...)`` turns numeric codes into categories. Put a name with spaces or
        symbols in backticks. See the notes for the other functions and for censored outcomes.
    missingness : str, optional
        The terms of the missingness model. It must keep its intercept, and at least one term must
        involve the outcome, as in ``"x + y + x:y"`` or ``"x + y + I(y**2)"``. The default is the
        regression's terms plus the outcome.
    link : {"logit", "probit", "cloglog"}, default "logit"
        The link g of the missingness model.
    family : str, default "normal"
        The outcome's distribution given the covariates. It affects the design and the posterior.
        The test and `estimate` are valid under a wrong family too. A stage-one value outside the
        family's range is an error.

        - ``"normal"``: beta gives the mean, and ``sigma`` the standard deviation.
        - ``"student-t"``: the same with heavy tails, a scale ``sigma`` and ``nu`` degrees of
          freedom. It takes no transform, and ``"auto"`` never chooses it.
        - ``"bernoulli"``: two values or labels. beta gives the log odds of the second.
        - ``"ordinal"``: 3 to 30 ordered values or labels, with proportional odds. ``steps`` are the
          distances between the cutpoints. Numbers are their own scores, and labels score 1, 2, 3
          and so on.
        - ``"categorical"``: unordered categories, each treated as a binary outcome. There may be up
          to 30, and ``"auto"`` does not choose this family for numeric codes. A recovered category
          that no respondent has is refused.
        - ``"negative-binomial"`` for counts, and ``"gamma"`` for positive amounts: beta gives the
          log of the mean, and a larger ``shape`` means less dispersion.
        - ``"hurdle-gamma"``: amounts with zeros. beta and ``shape`` describe the positive amounts,
          and ``zero`` gives the log odds of a zero from the same terms.
        - ``"auto"``: chosen from the respondents' values, with a note that says why. See the notes.
    spread : str, optional
        For the normal family only, the terms of a regression for the log of the standard
        deviation. Its coefficients ``spread`` replace ``sigma``.
    levels : list, optional
        The values of a binary or ordinal outcome, from low to high. The second of two counts as
        1. By default they are read from the data, and a note gives their order. For a censored
        outcome they are the codes for no event, for the event, and for any competing events, and
        the default is 0 and 1.
    survey : Survey, optional
        The weights, strata and clusters. By default the units are independent and equally weighted.
    gaps : {"refuse", "keep"}, default "refuse"
        What to do with missing covariate values. ``"refuse"`` makes them an error. With ``"keep"``
        a categorical covariate gets the level "not recorded", and a numeric one gets its median
        and an indicator. The test of MAR then conditions on the recorded values and on which are
        missing, and the coefficients are not those of a regression on the unrecorded values.

    Attributes
    ----------
    outcome : str
        The outcome's column.
    covariates : tuple of str
        The other columns that the formulas use.

    Notes
    -----
    Formulas use formulaic's syntax. A term may contain only arithmetic, comparisons and these
    functions, so that opening a stored model never runs arbitrary code:

    - ``C``, with the codings ``Treatment``, ``Sum``, ``Helmert``, ``Diff`` and ``Poly``.
    - ``spline`` (natural cubic, with ``df=4``), ``bs``, ``cr``, ``cs``, ``cc`` and ``poly``.
    - ``center``, ``scale``, ``standardize``, ``I``, ``Q`` and ``expit``.
    - NumPy's elementwise logarithms, exponentials, roots, powers, rounding and trigonometric
      functions, and ``abs``, ``sign``, ``clip``, ``minimum``, ``maximum`` and ``where``.

    Write a power as ``I(x**2)``. A bare ``x**2`` means x in a formula, and gets a warning. Group
    effects such as ``(1|school)`` are not supported: use `Survey`, `from_predictive` or
    `from_pymc`. A formula may have 5,000 characters and expand to 300 columns.

    ``family="auto"`` chooses Bernoulli for two values, and ordinal for labels with a given order or
    for a few whole numbers with many at the top. Unordered labels are categorical. Counts and
    positive amounts get the negative binomial or the gamma if that fits clearly better than the
    normal. Amounts with zeros get the hurdle gamma if at least 2% are zero or the gamma fits the
    others clearly better, given five positive amounts per term. Anything else is normal.

    A censored time to an event is written ``"Surv(time, dead) ~ age"``, with the event left blank
    for a patient who is lost to follow-up. For dates, write ``Surv((exit - entry) / 365.25, dead)``
    for years, or ``Surv(entry, exit, dead)`` for days. The tracers then enter a date in ``exit``,
    and dates in text must be year-month-day. A censored outcome takes no `missingness`, `link`,
    `family` or `spread`. Do not code a censored unit as a missing binary outcome: no follow-up can
    recover an outcome that has yet to happen, so the estimated risk would be too high.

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
        levels: Iterable[object] | None = None,
        survey: Survey | None = None,
        gaps: str = "refuse",
    ) -> None:
        """Check and store the arguments. Each step may use the fields that were set before it."""
        require_choice("gaps", gaps, ("refuse", "keep"))
        self._set_field("gaps", gaps)
        self._set_field("survey", as_survey(survey))
        self._set_field("formula", formula)
        self._set_field("link", get_link(link).name)
        self._set_field("outcome", self._left_side.columns[0])
        self._set_field("family", family)
        self._set_field("spread", spread)
        if self.survival is None:
            self._check_family()
            self._set_field("levels", read_levels(family, levels))
        else:
            self._check_survival_options(missingness)
            self._set_field("family", SURVIVAL_FAMILY)
            self._set_field("levels", read_event_levels(levels))
        if missingness is None:
            missingness = self._write_default_missingness()
        self._set_field("missingness", missingness)
        self._set_field("covariates", self._find_covariates())
        if self.survey and self.outcome in self.survey.columns:
            raise ModelError(f"The outcome {self.outcome!r} cannot be a column of the survey too.")
        for note in self.notes:
            warn(note)

    def _set_field(self, name: str, value: object) -> None:
        """Set a field of the frozen dataclass, while it is being constructed."""
        object.__setattr__(self, name, value)

    @cached_property
    def survival(self) -> SurvivalColumns | None:
        """The columns in ``Surv(...)``, if the outcome is a time to an event."""
        return parse_survival_outcome(self.formula)

    @cached_property
    def _plain_formula(self) -> str:
        """The formula, with the event's column in the place of any ``Surv(...)``."""
        if self.survival is None:
            return self.formula
        return replace_left_side(self.formula, self.survival.event)

    def _check_survival_options(self, missingness: str | None) -> None:
        """Refuse the options that belong to a selection model, and the time as a covariate."""
        assert self.survival is not None
        is_given = {
            "family=": self.family not in ("normal", "auto", SURVIVAL_FAMILY),
            "spread=": self.spread is not None,
            "link=": not self.g.is_logit,
            "missingness=": missingness not in (None, self._write_default_missingness()),
        }
        for option, given in is_given.items():
            if given:
                raise refuse_survival_outcome(option, "Leave it out.")
        if self.survival.exit in formulas.list_columns(self.regression_terms):
            raise ModelError(
                f"{self.survival.exit!r} is on both sides of {self.formula!r}. Remove it from the "
                "right side: the analysis already uses the time of the last visit."
            )

    def _check_family(self) -> None:
        """Raise an error for an unknown family, or one that cannot take a spread or a transform."""
        known_names = (*FAMILIES, "categorical", "auto")
        if not isinstance(self.family, str) or self.family not in known_names:
            likely_name = _FAMILY_SYNONYMS.get(str(self.family).casefold(), self.family)
            raise ModelError(
                f"family={self.family!r} is not known. {suggest_name(likely_name, known_names)}"
            )
        if self.family in ("normal", "auto"):
            return
        if self.spread is not None:
            raise ModelError(
                f"spread= is for the normal family, and not for {self.family!r}. Leave it out, or "
                "fit your own model and use from_predictive()."
            )
        if self.transform and self.family == "student-t":
            raise ModelError(
                f"family='student-t' takes no transform, because heavy tails in {self.response} "
                f"can leave {self.outcome!r} without a mean. Compute {self.response} as a column "
                "of the data, and make that the outcome."
            )
        if self.transform:
            raise ModelError(
                f"family={self.family!r} takes no transform such as {self.response}. Write "
                f"'{quote_column(self.outcome)} ~ ...': the family has its own link for the mean."
            )

    def _write_default_missingness(self) -> str:
        """Write the default missingness formula: the regression's terms, then its left side."""
        terms = [*self.regression_terms, *formulas.parse_formula(self._plain_formula).lhs]
        without_intercept = [term for term in terms if formulas.list_term_factors(term)]
        return " + ".join(map(formulas.format_term, without_intercept))

    def _find_covariates(self) -> tuple[str, ...]:
        """List the columns that the formulas use besides the outcome.

        The outcome must be in the missingness formula, and in no other right side.
        """
        regression_columns = [
            name for terms in self.outcome_terms.values() for name in formulas.list_columns(terms)
        ]
        if self.outcome in regression_columns:
            raise ModelError(
                f"The outcome {self.outcome!r} is on both sides of {self.formula!r}, or in "
                "spread=. Terms with the outcome belong in missingness=."
            )
        mechanism_columns = formulas.list_columns(self.mechanism_terms)
        if self.outcome not in mechanism_columns:
            raise ModelError(
                f"No term of missingness={self.missingness!r} contains the outcome, so there is no "
                f"psi to test. Add '+ {quote_column(self.outcome)}'. For a MAR scenario, set its "
                "psi to 0."
            )
        distinct_columns = dict.fromkeys([*regression_columns, *mechanism_columns])
        return tuple(name for name in distinct_columns if name != self.outcome)

    def __reduce__(self) -> tuple[Callable[..., "SelectionModel"], tuple[JsonObject]]:
        return SelectionModel.from_dict, (self.to_dict(),)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._arguments.items())
        return f"SelectionModel({arguments})"

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """A warning for each power, such as ``x**2``, that a formula reads as x alone."""
        intended_by_written = {
            power.written: power.intended
            for text in (self.formula, self.missingness, self.spread)
            if text
            for power in formulas.find_lost_powers(text)
        }
        return tuple(
            f"In a formula, {written} means an interaction of a term with itself, so the model "
            f"has no such power. Write {intended}."
            for written, intended in intended_by_written.items()
        )

    @property
    def description(self) -> str:
        """The regression with its spread or its family, for titles."""
        if self.spread is not None:
            return f"{self.formula} (spread: {self.spread})"
        if self.family in ("normal", SURVIVAL_FAMILY):
            return self.formula
        return f"{self.formula} ({self.family})"

    @property
    def g(self) -> Link:
        """The link function of the missingness mechanism."""
        return get_link(self.link)

    @cached_property
    def outcome_family(self) -> Family:
        """The outcome's distribution given the covariates. It is an error if data must decide."""
        if self.survival is not None:
            raise refuse_survival_outcome("This step")
        if self.family == "categorical":
            raise ModelError(
                "family='categorical' is treated as a binary outcome for each category, but this "
                "step takes one outcome. Use auto_plan(), draw_plan() or external_follow_up(), or "
                "reduce the outcome to two categories."
            )
        if self.family == "auto" or (self.family == "ordinal" and self.levels is None):
            raise ModelError(
                f"With family={self.family!r} the data decide the outcome's distribution, but this "
                "step has no data. Name the family, and give levels= for an ordinal outcome."
            )
        if self.family == "ordinal" and self.levels:
            return Ordinal(score_levels(self.levels), tuple(map(str, self.levels)))
        if self.spread is not None:
            return NormalWithSpread()
        return FAMILIES[self.family]()

    @cached_property
    def regression_terms(self) -> SimpleFormula:
        """The right side of the regression, as formulaic terms."""
        return formulas.require_term_list(
            formulas.parse_formula(self._plain_formula).rhs, self.formula
        )

    @cached_property
    def outcome_terms(self) -> dict[str, SimpleFormula]:
        """The formulaic terms of beta, and of any other set of the family's coefficients."""
        terms = {"beta": self.regression_terms}
        second_parameter = FAMILIES.get(self.family, Family).second_regression
        if second_parameter:
            terms[second_parameter] = self.regression_terms
        if self.spread is not None:
            terms["spread"] = formulas.parse_right_side(self.spread)
        return terms

    @cached_property
    def mechanism_terms(self) -> SimpleFormula:
        """The terms of w and z together, as formulaic terms. They must include an intercept."""
        terms = formulas.parse_right_side(self.missingness)
        has_intercept = any(not formulas.list_term_factors(term) for term in terms)
        if not has_intercept:
            raise ModelError(
                f"missingness={self.missingness!r} has no intercept. The test needs one, because "
                "recovering only some outcomes shifts the intercept. Remove the '0 +' or '- 1'."
            )
        return terms

    @property
    def all_terms(self) -> list[Term]:
        """The formulaic terms of every formula."""
        term_lists = (*self.outcome_terms.values(), self.mechanism_terms)
        return [term for terms in term_lists for term in terms]

    def holds_outcome(self, term: Term) -> bool:
        """Tell whether a term of the mechanism uses the outcome, and so belongs to z."""
        return self.outcome in formulas.list_columns([term])

    @cached_property
    def categorical(self) -> tuple[str, ...]:
        """The covariates that are only ever used as ``C(name)``."""
        factors = formulas.list_factors(self.all_terms)
        names = []
        for name in self.covariates:
            calls = [factor.get_column_call() for factor in factors if name in factor.columns]
            if all(call == ("C", name) for call in calls):
                names.append(name)
        return tuple(names)

    @cached_property
    def is_linear(self) -> bool:
        """Whether z is linear in the regression's left side: no term has a degree above 1."""
        for term in self.mechanism_terms:
            degree = sum(
                factor.compute_degree(self.outcome, self._transform_name)
                for factor in formulas.list_term_factors(term)
            )
            if degree > 1:
                return False
        return True

    @cached_property
    def thresholds(self) -> Floats:
        """The outcomes, on the regression's scale, at which z may jump or bend.

        A number in a formula may be meant on either scale, so it counts raw and transformed.
        """
        numbers: set[float] = set()
        for factor in formulas.list_factors(self.mechanism_terms):
            if self.outcome in factor.columns:
                numbers |= factor.find_thresholds()
        raw = np.array(sorted(numbers))
        values = np.union1d(raw, self.to_response(raw))
        return values[np.isfinite(values)]

    @cached_property
    def _left_side(self) -> Expression:
        """The regression's left side, which must be one column or a known transform of one."""
        terms = getattr(formulas.parse_formula(self._plain_formula), "lhs", None)
        factors = formulas.list_factors(terms) if isinstance(terms, SimpleFormula) else []
        if len(factors) == 1:
            (factor,) = factors
            is_column = factor.get_column_name(factor.tree) is not None
            call = factor.get_column_call()
            if is_column or (call is not None and call.function in TRANSFORMS):
                return factor
        raise ModelError(
            f"The formula {self.formula!r} needs one outcome to the left of '~': a column, or "
            f"{', '.join(TRANSFORMS)} of one. Compute any other outcome as a column of the data."
        )

    @property
    def response(self) -> str:
        """The left side of the regression, as text: the outcome, or a transform of it."""
        return self._left_side.text

    @cached_property
    def _transform_name(self) -> str | None:
        """The function on the regression's left side, such as "log", if there is one."""
        call = self._left_side.get_column_call()
        return None if call is None else call.function

    @property
    def transform(self) -> Transform | None:
        """What the regression's left side does to the outcome, if anything."""
        return TRANSFORMS[self._transform_name] if self._transform_name else None

    def to_response(self, raw: Floats) -> Floats:
        """Put outcomes as they were recorded on the regression's scale."""
        if self.transform is None:
            return raw
        with np.errstate(all="ignore"):
            return getattr(np, self.transform.name)(raw)

    def from_response(self, y: Floats) -> Floats:
        """Put outcomes on the regression's scale back in the units of their column."""
        return self.transform.inverse(y, np) if self.transform else y

    def log_jacobian(self, y: Floats) -> Floats:
        """Return what to add to a log density on the regression's scale, for the raw outcome's."""
        return self.transform.log_derivative(self.from_response(y), np) if self.transform else 0 * y

    def labelled(self, raw: Floats) -> Any:
        """Return outcomes as the data wrote them: each score as its level, if there are levels.

        The result is an array of numbers, or an ordered `pandas.Categorical` for other levels.
        """
        if self.levels is None or (
            are_numbers(self.levels) and score_levels(self.levels) == self.levels
        ):
            return raw
        codes = np.where(np.isnan(raw), -1, np.searchsorted(score_levels(self.levels), raw))
        if are_numbers(self.levels):
            return np.append(self.levels, np.nan)[codes]  # The code -1 picks the NaN.
        return pd.Categorical.from_codes(codes, list(self.levels), ordered=True)

    def with_terms(self, *terms: str) -> "SelectionModel":
        """Return the same model with more terms in its missingness formula."""
        return self.replace(missingness=" + ".join([self.missingness, *terms]))

    def replace(self, **changes: object) -> "SelectionModel":
        """Return the model with some arguments changed, as in ``model.replace(family="gamma")``."""
        return SelectionModel.from_dict(self._arguments | changes)

    def to_pymc(
        self,
        data: Any,
        priors: Mapping[str, Any] | None = None,
        *,
        drop_incomplete: bool = False,
    ) -> Any:
        """Build the joint PyMC model of these data, to sample or edit and pass to `from_pymc`.

        It has the likelihood and the priors of `fit`, for every family and link, and works with
        ``pm.do``, ``pm.model_to_graphviz`` and ``pm.sample_prior_predictive``. Sampled as it is,
        it gives the posterior of ``psi_from="all"``. It ignores any survey design, with a warning.

        Parameters
        ----------
        data : pandas.DataFrame or FollowUp
            The study, or its follow-up. Recovered units are included in the dimension
            ``respondent``, with 1 in ``was_missing``.
        priors : dict, optional
            As for `fit`, except that any parameter may have a mixture or a fixed value.
        drop_incomplete : bool, default False
            Leave out the rows with a missing covariate.

        Returns
        -------
        pymc.Model
            The model, with these variables:

            - ``beta``, ``lam``, ``psi`` and the family's parameters, such as ``sigma``, in the
              data's units and along the dimensions ``beta_term`` and so on.
            - ``outcome`` and ``was_missing``, observed along ``respondent``.
            - ``still_missing``, observed along ``nonrespondent``, with the outcome integrated out.

        Notes
        -----
        The units' coordinates are their positions in the data. The default prior of ``lam``
        depends on ``psi``, because it is set at the expected outcome. A parameter whose terms have
        different kinds of prior is assembled from free variables such as ``lam[x]`` and
        ``lam[others]``. If a column is far from standardised, the variables get a linear transform
        so that PyMC starts near the data. Their values and priors are unchanged.
        """
        from bayes_mnar.bayes.user_pymc import build_user_pymc_model

        return build_user_pymc_model(self, data, priors, drop_incomplete=drop_incomplete)

    @property
    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, without the keyword-only ones that have their defaults."""
        arguments = {}
        for name, parameter in inspect.signature(SelectionModel).parameters.items():
            value = getattr(self, name)
            if parameter.kind is not parameter.KEYWORD_ONLY or value != parameter.default:
                arguments[name] = value
        return arguments

    def to_dict(self) -> JsonObject:
        """Return the arguments that rebuild this model, as JSON can hold them."""
        stored: JsonObject = {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in self._arguments.items()
        }
        if self.survey:
            stored["survey"] = self.survey.to_dict()
        return stored

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> "SelectionModel":
        """Build a model from its arguments, such as those that `to_dict` returns."""
        return SelectionModel(**stored)


def require_model(model: object) -> SelectionModel:
    """Return `model` if it is a `SelectionModel`, or raise an error that shows how to make one."""
    if not isinstance(model, SelectionModel):
        raise ModelError(
            f"Expected a model such as SelectionModel('y ~ x'), not a {type(model).__name__}."
        )
    return model


def name_levels(model: SelectionModel, labels: Labels = None) -> list[str]:
    """Name the levels of a binary or ordinal outcome from low to high, by their labels if any."""
    levels = model.levels or (0, 1)
    label_by_level = labels or {}
    return [str(label_by_level.get(level, level)) for level in levels]


def describe_mean(model: SelectionModel, labels: Labels = None) -> str:
    """Say what the outcome's mean is, such as "mean of cost" or "share with smokes = yes"."""
    if model.family == "bernoulli":
        higher_level = name_levels(model, labels)[1]
        return f"share with {model.outcome} = {higher_level}"
    if model.family == "ordinal":
        return f"mean score of {model.outcome}"
    return f"mean of {model.outcome}"
