"""The models of a study's outcomes, from one formula with several outcomes, or from a list."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from bayes_mnar.errors import ModelError, format_list, suggest_name
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.survival import has_survival_outcome, replace_left_side
from bayes_mnar.names import decode_formula, encode_formula, quote_column

Models = str | SelectionModel | Sequence[str | SelectionModel]
"""How a user names a study's outcomes: a formula, a model, or a list of either."""


def build_outcome_models(
    specification: Models, defaults: Mapping[str, object] | None = None, **options: object
) -> tuple[SelectionModel, ...]:
    """Build a model for each outcome of ``"a + b ~ x"``, or of a list of formulas and models.

    Parameters
    ----------
    specification : str, SelectionModel, or a list of either
        The outcomes and their regressions.
    defaults : dict, optional
        Arguments of `SelectionModel` for the formulas alone, which `options` overrule. Without
        them, several outcomes get ``family="auto"``.
    **options
        Arguments of `SelectionModel`, or dictionaries of them by outcome. None leaves one out. Each
        outcome takes its own part of a shared `missingness`.
    """
    entries = _list_entries(specification)
    outcomes = [_get_outcome(entry) for entry in entries]
    _require_distinct_outcomes(outcomes)
    _require_known_outcomes(options, outcomes)
    has_several_outcomes = len(entries) > 1
    if defaults is None:
        defaults = {"family": "auto"} if has_several_outcomes else {}
    shared_missingness: Any = options.get("missingness")
    is_missingness_shared = not isinstance(shared_missingness, Mapping | None)

    models = []
    for entry, outcome in zip(entries, outcomes, strict=True):
        arguments = _select_options(options, outcome)
        if has_several_outcomes and is_missingness_shared:
            arguments["missingness"] = _select_missingness_terms(
                shared_missingness, outcome, get_left_side(entry), outcomes
            )
        if isinstance(entry, str):
            all_arguments: dict[str, Any] = {**defaults, **arguments}
            models.append(SelectionModel(entry, **all_arguments))
        else:
            models.append(entry.replace(**arguments) if arguments else entry)
    _require_one_study(models)
    return tuple(models)


def adapt_model_to_outcome(model: SelectionModel, name: str, family: str) -> SelectionModel:
    """Build a model with the same covariates, link and survey for the outcome in another column."""
    response = quote_column(name)
    return model.replace(
        formula=replace_left_side(model.formula, name),
        missingness=_select_missingness_terms(model.missingness, name, response, [model.outcome]),
        family=family,
        spread=None,
        levels=None,
    )


def split_outcomes(formula: str) -> list[str]:
    """Split ``"a + b ~ x"`` into a formula for each outcome: ``["a ~ x", "b ~ x"]``.

    The text is split at each '+' outside brackets, because the parser would merge two outcomes
    that are the same.
    """
    if has_survival_outcome(formula):
        return [formula]
    formulas.parse_formula(formula)  # This raises an error if the formula is malformed.
    left, tilde, right = encode_formula(formula).partition("~")
    responses = [""]
    bracket_depth = 0
    for character in left:
        if character in "([{":
            bracket_depth += 1
        elif character in ")]}":
            bracket_depth -= 1
        if character == "+" and bracket_depth == 0:
            responses.append("")
        else:
            responses[-1] += character
    if len(responses) == 1 or not tilde:
        return [formula]
    return [decode_formula(f"{response.strip()} ~ {right.strip()}") for response in responses]


def get_left_side(entry: str | SelectionModel) -> str:
    """Return the text to the left of the '~' in a formula, or in a model's regression."""
    formula = entry if isinstance(entry, str) else entry.formula
    encoded_left_side, _, _ = encode_formula(formula).partition("~")
    return decode_formula(encoded_left_side).strip()


def _list_entries(specification: Models) -> list[str | SelectionModel]:
    """Return one formula or model for each outcome that a user gave."""
    items = [specification] if isinstance(specification, str | SelectionModel) else specification
    if not (
        isinstance(items, Sequence)
        and items
        and all(isinstance(item, str | SelectionModel) for item in items)
    ):
        raise ModelError(
            "Expected a formula such as 'a + b ~ x', a model such as SelectionModel('y ~ x'), or "
            f"a list of either, not a {type(specification).__name__}."
        )
    entries: list[str | SelectionModel] = []
    for item in items:
        entries += split_outcomes(item) if isinstance(item, str) else [item]
    return entries


def _get_outcome(entry: str | SelectionModel) -> str:
    """Return the outcome's column in a model, or in a formula that has one outcome."""
    if isinstance(entry, SelectionModel):
        return entry.outcome
    if has_survival_outcome(entry):
        return SelectionModel(entry).outcome
    try:
        return formulas.list_columns(formulas.parse_formula(entry).lhs)[0]
    except (AttributeError, IndexError):
        return SelectionModel(entry).outcome  # The constructor's error says what is wrong.


def _is_by_outcome(option: str, value: object) -> bool:
    """Tell whether an option is a dictionary by outcome. That of a survey holds its arguments."""
    return isinstance(value, Mapping) and option != "survey"


def _select_options(options: Mapping[str, Any], outcome: str) -> dict[str, object]:
    """Return the options that apply to one outcome, without those that are None."""
    selected = {}
    for option, value in options.items():
        if _is_by_outcome(option, value):
            value = value.get(outcome)
        if value is not None:
            selected[option] = value
    return selected


def _select_missingness_terms(
    missingness: str, outcome: str, response: str, all_outcomes: Collection[str]
) -> str:
    """Write one outcome's missingness formula: the shared terms that use no other outcome.

    If none of those uses this outcome, its `response` is added as a term.
    """
    other_outcomes = set(all_outcomes) - {outcome}
    terms = [
        term
        for term in formulas.parse_right_side(missingness)
        if formulas.list_term_factors(term)
        and other_outcomes.isdisjoint(formulas.list_columns([term]))
    ]
    term_texts = [formulas.format_term(term) for term in terms]
    if outcome not in formulas.list_columns(terms):
        term_texts.append(response)
    return " + ".join(term_texts)


def _require_distinct_outcomes(outcomes: Sequence[str]) -> None:
    """Raise an error if a column is given as an outcome more than once."""
    repeated = [name for name, count in Counter(outcomes).items() if count > 1]
    if repeated:
        raise ModelError(
            f"The column {format_list(repeated)} is given as an outcome more than once. Name it "
            "once. A transform of it can be tested and estimated later, from the same follow-up."
        )


def _require_known_outcomes(options: Mapping[str, Any], outcomes: Sequence[str]) -> None:
    """Raise an error if an option is given for a name that is not among the outcomes."""
    for option, value in options.items():
        if not _is_by_outcome(option, value):
            continue
        for name in value.keys() - set(outcomes):
            raise ModelError(
                f"{option}= names {name!r}, which is not an outcome. {suggest_name(name, outcomes)}"
            )


def _require_one_study(models: Sequence[SelectionModel]) -> None:
    """Raise an error unless the models can share one sample and one follow-up.

    They must agree in link, survey and ``gaps=``, and no outcome may be another's covariate.
    """
    if len(models) > 1 and any(model.survival for model in models):
        raise ModelError("A censored outcome, Surv(...), takes no other outcome. Give it alone.")
    for option in ("link", "survey", "gaps"):
        if any(getattr(model, option) != getattr(models[0], option) for model in models):
            raise ModelError(
                f"The outcomes' models differ in {option}=, but one follow-up has one sample and "
                f"one design. Give them all the same {option}=."
            )
    outcomes = {model.outcome for model in models}
    for model in models:
        outcomes_as_covariates = [name for name in model.covariates if name in outcomes]
        if outcomes_as_covariates:
            raise ModelError(
                f"{format_list(outcomes_as_covariates)} is an outcome and also a covariate of "
                f"{model.outcome!r}. Selection for follow-up may depend on covariates but never on "
                "an outcome, so use the column in only one of these roles."
            )
