"""Choosing the outcomes of an analysis, and running it on each of them in turn."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import pandas as pd

from bayes_mnar.analysis.phases import Phases, resolve_follow_up
from bayes_mnar.errors import (
    MnarError,
    ModelError,
    combine_by_cause,
    hold_warnings,
    merge_outcome_notes,
    run_for_each_outcome,
    warn,
)
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.survival import refuse_survival_outcome
from bayes_mnar.notes import Kind, Note, as_note

Outcomes = str | Sequence[str] | None
"""The argument ``outcomes=``: one name, several, or None for all that were planned."""

_Result = TypeVar("_Result")


class OutcomeResults(NamedTuple, Generic[_Result]):
    """The results of one analysis of several outcomes."""

    by_outcome: dict[str, _Result | MnarError]
    """Each outcome's result, or the error that prevented it, in the order of the outcomes."""
    notes: tuple[Note, ...]
    """The notes of all the outcomes."""

    @property
    def successes(self) -> dict[str, _Result]:
        """The results of the outcomes that did not fail."""
        return {
            name: result
            for name, result in self.by_outcome.items()
            if not isinstance(result, MnarError)
        }


def read_column_names(argument: str, value: object) -> list[str]:
    """Return an argument that is one column's name, or several, as a list without repeats."""
    names = [value] if isinstance(value, str) else value
    if not (isinstance(names, Sequence) and names and all(isinstance(n, str) for n in names)):
        raise ModelError(f"{argument}= takes a column's name or a list of names, not {value!r}.")
    return list(dict.fromkeys(names))


def select_outcomes(follow_up: FollowUp, outcomes: Outcomes) -> FollowUp:
    """Return the follow-up of the `outcomes` that the user named, or of all if that is None."""
    if outcomes is None:
        return follow_up
    return follow_up.with_outcomes(read_column_names("outcomes", outcomes))


def resolve_source(
    plan: Plan | FollowUp | SelectionModel,
    recovered: pd.DataFrame | pd.Series | None,
    data: pd.DataFrame | None,
    outcomes: Outcomes,
) -> FollowUp | Phases:
    """Return what an analysis works on: the follow-up of the `outcomes`, or a complete study.

    A model in place of a plan means that no outcome was missing. Its table is then `recovered`,
    or else `data`.
    """
    if not isinstance(plan, SelectionModel):
        return select_outcomes(resolve_follow_up(plan, recovered, data), outcomes)
    if outcomes is not None and read_column_names("outcomes", outcomes) != [plan.outcome]:
        raise ModelError(
            f"The model's outcome is {plan.outcome!r}. With complete data, give a model for "
            "each outcome in a call of its own."
        )
    return Phases.from_complete_data(plan, data if recovered is None else recovered)


def require_uncensored(source: FollowUp | Phases, step: str) -> None:
    """Raise an error that names a `step`, if the outcome is a time to an event."""
    if source.study.sample.timing is not None:
        raise refuse_survival_outcome(step)


def analyse_each_outcome(
    source: FollowUp | Phases, analyse: Callable[[Phases, list[str]], _Result], result_name: str
) -> OutcomeResults[_Result]:
    """Call ``analyse(phases, notes)`` for each outcome. It appends to that outcome's `notes`.

    An outcome that fails gets a warning that it has no `result_name`, such as "estimate". If all
    of them fail, the first one's error is raised.
    """
    names = [source.study.model.outcome] if isinstance(source, Phases) else source.outcomes
    notes: dict[str, list[str]] = {name: [] for name in names}
    shared_cache: dict[Hashable, Any] = {}

    def try_outcome(name: str) -> _Result | MnarError:
        try:
            if isinstance(source, Phases):
                return analyse(source, notes[name])
            follow_up = source.of(name)
            phases = Phases(follow_up.study, follow_up, follow_up.data, shared_cache)
            return analyse(phases, notes[name])
        except MnarError as error:
            return error

    results = run_for_each_outcome(names, try_outcome)
    errors = {name: result for name, result in results.items() if isinstance(result, MnarError)}
    if len(errors) == len(results):
        raise errors[names[0]]
    success_notes = merge_outcome_notes({name: notes[name] for name in notes if name not in errors})
    failure_notes = warn_once_for_each_cause(
        {name: f"{name!r} has no {result_name}. {error}" for name, error in errors.items()}
    )
    return OutcomeResults(results, (*failure_notes, *success_notes))


def warn_once_for_each_cause(message_by_outcome: Mapping[str, str]) -> list[Note]:
    """Return each outcome's warning, and issue one for all the outcomes that share a cause."""
    with hold_warnings() as notes:
        for name, message in message_by_outcome.items():
            warn(Note(message, outcomes=[name]))
    for note in combine_by_cause(notes):
        warn(note)
    return notes


def mark_if_provisional(title: str, notes: Sequence[str]) -> str:
    """Add "(provisional)" to a result's title if its notes say that some contacts are pending."""
    if any(as_note(note).kind == Kind.PROVISIONAL for note in notes):
        return f"{title} (provisional)"
    return title
