"""The outcomes that an analysis is asked for, and its work on each of them in turn."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple

from bayes_mnar.analysis.phases import Phases, follow_up_of
from bayes_mnar.errors import (
    Made,
    MnarError,
    ModelError,
    merge_outcome_notes,
    run_for_each_outcome,
    warn,
)
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Kind, Note, as_note

Outcomes = str | Sequence[str] | None


class Each(NamedTuple, Generic[Made]):
    """What an analysis made of each outcome, in their order, with the notes of all."""

    made: dict[str, Made | MnarError]
    notes: tuple[Note, ...]

    @property
    def done(self) -> dict[str, Made]:
        """The outcomes that did not fail."""
        return {name: one for name, one in self.made.items() if not isinstance(one, MnarError)}


def names_in(argument: str, given: Any) -> list[str]:
    """One name, or a list of them, without repeats."""
    names = [given] if isinstance(given, str) else given
    if not (isinstance(names, Sequence) and names and all(isinstance(n, str) for n in names)):
        raise ModelError(f"{argument}= takes a column's name or a list of names, not {given!r}.")
    return list(dict.fromkeys(names))


def source_of(plan: Any, recovered: Any, data: Any, outcomes: Outcomes) -> FollowUp | Phases:
    """The follow-up of the `outcomes` asked for, or a study in which none was missing."""
    if isinstance(plan, SelectionModel):
        if outcomes is not None and names_in("outcomes", outcomes) != [plan.outcome]:
            raise ModelError(
                f"The model's outcome is {plan.outcome!r}. With complete data, give a model for "
                "each outcome in a call of its own."
            )
        return Phases.of(plan, recovered, data)
    follow_up = follow_up_of(plan, recovered, data)
    if outcomes is None:
        return follow_up
    return follow_up.with_outcomes(names_in("outcomes", outcomes))


def each_outcome(
    source: FollowUp | Phases, work: Callable[[Phases, list[str]], Made], what: str
) -> Each[Made]:
    """Do `work`, which adds to a list of notes, for each outcome.

    An outcome that fails has a warning in place of its `what`, unless all of them fail.
    """
    names = [source.study.model.outcome] if isinstance(source, Phases) else source.outcomes
    notes: dict[str, list[str]] = {name: [] for name in names}
    shared: dict[Any, Any] = {}

    def attempt(name: str) -> Made | MnarError:
        try:
            if isinstance(source, Phases):
                return work(source, notes[name])
            own = source.of(name)
            return work(Phases(own.study, own, own.data, shared), notes[name])
        except MnarError as error:
            return error

    made = run_for_each_outcome(names, attempt)
    failed = {name: error for name, error in made.items() if isinstance(error, MnarError)}
    if len(failed) == len(made):
        raise failed[names[0]]
    said = merge_outcome_notes({name: own for name, own in notes.items() if name not in failed})
    lost = [Note(f"{name!r} has no {what}. {e}", outcomes=[name]) for name, e in failed.items()]
    return Each(made, (*map(warn, lost), *said))


def provisional(title: str, notes: Sequence[str]) -> str:
    """A result's title, marked if some contacts are pending."""
    is_pending = any(as_note(note).kind == Kind.PROVISIONAL for note in notes)
    return title + " (provisional)" * is_pending
