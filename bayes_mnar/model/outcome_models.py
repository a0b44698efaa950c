"""The models of a study's outcomes, from one formula with several, or from a list."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from bayes_mnar.errors import ModelError, format_list, suggest_name
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.names import decode_formula, encode_formula, quote_column

Models = str | SelectionModel | Sequence[str | SelectionModel]


def models_of(
    given: Models, defaults: Mapping[str, Any] | None = None, **options: Any
) -> tuple[SelectionModel, ...]:
    """A model for each outcome of ``"a + b ~ x"``, or of a list of formulas and models.

    `options` are those of `SelectionModel`, or dicts of them by outcome, and None leaves one out.
    `defaults` serve formulas alone; without them several outcomes get ``family="auto"``. Each
    outcome takes its own part of a shared `missingness`.
    """
    entries = [given] if isinstance(given, str | SelectionModel) else given
    if not (isinstance(entries, Sequence) and entries) or not all(
        isinstance(entry, str | SelectionModel) for entry in entries
    ):
        raise ModelError(
            "Expected a formula such as 'a + b ~ x', a model such as SelectionModel('y ~ x'), or "
            f"a list of either, not a {type(given).__name__}."
        )
    parts = [part for e in entries for part in (split_outcomes(e) if isinstance(e, str) else [e])]
    names = [_outcome(part) for part in parts]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ModelError(
            f"The column {format_list(repeated)} is given as an outcome more than once. Name it once. "
            "A transform of it can be tested and estimated later, from the same follow-up."
        )
    by_outcome = {k: v for k, v in options.items() if isinstance(v, Mapping) and k != "survey"}
    for option, values in by_outcome.items():
        for name in values.keys() - set(names):
            raise ModelError(
                f"{option}= names {name!r}, which is no outcome. {suggest_name(name, names)}"
            )
    models, defaults = [], {"family": "auto"} if defaults is None and parts[1:] else defaults
    for part, name in zip(parts, names, strict=True):
        own = options | {option: values.get(name) for option, values in by_outcome.items()}
        own = {option: value for option, value in own.items() if value is not None}
        if len(parts) > 1 and "missingness" in own and "missingness" not in by_outcome:
            own["missingness"] = _mechanism(options["missingness"], name, left_side(part), names)
        if isinstance(part, str):
            models.append(SelectionModel(part, **({**(defaults or {}), **own})))
        else:
            models.append(part.replace(**own) if own else part)
    _require_one_study(models)
    return tuple(models)


def for_outcome(model: SelectionModel, name: str, family: str) -> SelectionModel:
    """The same covariates, link and survey for the outcome in another column."""
    right = decode_formula(encode_formula(model.formula).partition("~")[2]).strip()
    missingness = _mechanism(model.missingness, name, quote_column(name), [model.outcome])
    return model.replace(
        formula=f"{quote_column(name)} ~ {right}",
        missingness=missingness,
        family=family,
        spread=None,
        levels=None,
    )


def split_outcomes(formula: str) -> list[str]:
    """A formula for each outcome. The parser would merge two that are the same."""
    formulas.parse(formula)
    left, tilde, right = encode_formula(formula).partition("~")
    sides, depth = [""], 0
    for character in left:
        depth += (character in "([{") - (character in ")]}")
        if character == "+" and not depth:
            sides.append("")
        else:
            sides[-1] += character
    if len(sides) == 1 or not tilde:
        return [formula]
    return [decode_formula(f"{side.strip()} ~ {right.strip()}") for side in sides]


def left_side(part: str | SelectionModel) -> str:
    """What a formula has to the left of its '~'."""
    formula = part if isinstance(part, str) else part.formula
    return decode_formula(encode_formula(formula).partition("~")[0]).strip()


def _outcome(part: str | SelectionModel) -> str:
    if isinstance(part, SelectionModel):
        return part.outcome
    try:
        return formulas.columns(formulas.parse(part).lhs)[0]
    except (AttributeError, IndexError):
        return SelectionModel(part).outcome  # It says what is wrong.


def _mechanism(shared: str, own: str, response: str, outcomes: Collection[str]) -> str:
    """The terms of `shared` that hold no other outcome, with one at least that holds this one."""
    others = set(outcomes) - {own}
    terms = [t for t in formulas.right_side(shared) if formulas.expressions(t)]
    terms = [t for t in terms if not others & set(formulas.columns([t]))]
    return " + ".join(
        [*map(formulas.source, terms), *[response] * (own not in formulas.columns(terms))]
    )


def _require_one_study(models: Sequence[SelectionModel]) -> None:
    for option in ("link", "survey", "gaps"):
        if any(getattr(model, option) != getattr(models[0], option) for model in models):
            raise ModelError(
                f"The outcomes' models differ in {option}=, but one follow-up has one sample and "
                f"one design. Give them all the same {option}."
            )
    outcomes = {model.outcome for model in models}
    for model in models:
        if both := [name for name in model.covariates if name in outcomes]:
            raise ModelError(
                f"{format_list(both)} is an outcome and also a covariate of {model.outcome!r}. Whom to "
                "contact may depend on covariates but never on an outcome, so use it as only one."
            )
