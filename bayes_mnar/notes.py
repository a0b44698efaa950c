"""A result's notes: text that also says what it is about, and how much it matters."""

from collections.abc import Iterable
from enum import IntEnum, StrEnum
from typing import Any, Self


class Severity(IntEnum):
    """How much a note matters to whoever reads the result."""

    INFO = 0
    WARNING = 1
    SERIOUS = 2
    """The test may not hold its level, so a rejection may be a false alarm."""


class Kind(StrEnum):
    """What a note is about. Code decides by this, and never by the wording."""

    GENERAL = "general"
    LACK_OF_FIT = "lack of fit"
    INVALID_SCHEME = "invalid scheme"
    OTHER_UNITS = "other units"
    GUARD_NOT_RUN = "guard not run"
    CONVERGENCE = "convergence"
    FAMILY = "family"
    THINNING = "thinning"
    SMALL_REGION = "small region"
    SURVEY = "survey"
    SURVEY_IGNORED = "survey ignored"
    OVERFITTING = "overfitting"
    OMITTED = "omitted covariates"
    POSTERIOR_ONLY = "posterior only"
    CHOICE = "choice"
    ANSWERING = "answering"
    HYPOTHESIS = "hypothesis"
    TEST_ONLY = "test only"
    PROVISIONAL = "provisional"
    SKIPPED = "skipped"
    UNPLANNED = "unplanned"
    THIS_WAVE = "this wave"
    CORRECTED = "corrected covariates"
    INELIGIBLE_RESPONDENTS = "ineligible respondents"


PREDICTION_KINDS = (Kind.OVERFITTING, Kind.OMITTED)
"""What the user's own predictions show, which passes from a design to its test."""
SERIOUS_KINDS = frozenset(
    (
        Kind.LACK_OF_FIT,
        Kind.INVALID_SCHEME,
        Kind.OTHER_UNITS,
        Kind.SURVEY_IGNORED,
        Kind.INELIGIBLE_RESPONDENTS,
        *PREDICTION_KINDS,
    )
)


class Note(str):
    """A sentence for the reader of a result, with its `kind` and `severity`."""

    kind: Kind
    severity: Severity
    outcomes: tuple[str, ...]
    """The outcomes that it concerns, if a study has others too."""

    def __new__(
        cls,
        text: str,
        kind: Kind = Kind.GENERAL,
        severity: Severity = Severity.INFO,
        outcomes: Iterable[str] = (),
    ) -> Self:
        note = super().__new__(cls, text)
        note.kind, note.severity, note.outcomes = Kind(kind), Severity(severity), tuple(outcomes)
        return note

    def reworded(self, text: str) -> "Note":
        """Other text of the same kind and severity."""
        return Note(text, self.kind, self.severity, self.outcomes)


def as_note(text: str) -> Note:
    """A note as it is, and plain text as a general piece of information."""
    return text if isinstance(text, Note) else Note(text)


def drop_notes(notes: Iterable[str], *kinds: Kind) -> tuple[str, ...]:
    """The notes that are of none of these kinds."""
    return tuple(note for note in notes if as_note(note).kind not in kinds)


def select_outcome_notes(notes: Iterable[str], *outcomes: str) -> tuple[Note, ...]:
    """The notes on the whole study, and those on any of these outcomes."""
    return tuple(n for n in map(as_note, notes) if not n.outcomes or set(outcomes) & {*n.outcomes})


def split_by_severity(notes: Iterable[str]) -> tuple[list[Note], list[Note]]:
    """Each note once: the warnings with the serious ones first, and the harmless notes."""
    ranked = sorted(map(as_note, dict.fromkeys(notes)), key=lambda note: -note.severity)
    return [n for n in ranked if n.severity], [n for n in ranked if not n.severity]


def notes_to_json(notes: Iterable[str]) -> list[dict[str, Any]]:
    """Notes as files hold them."""
    return [
        {"text": str(note), "kind": note.kind.value, "severity": note.severity.name.lower()}
        | ({"outcomes": list(note.outcomes)} if note.outcomes else {})
        for note in map(as_note, notes)
    ]


def notes_from_json(stored: Iterable[Any]) -> tuple[Note, ...]:
    """The inverse of `notes_to_json`. Files of format version 1 hold the text alone."""
    return tuple(
        _from_version_1(entry)
        if isinstance(entry, str)
        else Note(
            entry["text"],
            entry["kind"],
            Severity[entry["severity"].upper()],
            entry.get("outcomes", ()),
        )
        for entry in stored
    )


def _from_version_1(text: str) -> Note:
    for kind in (Kind.LACK_OF_FIT, Kind.INVALID_SCHEME):
        if text.startswith(kind.capitalize()):
            return Note(text, kind, Severity.SERIOUS)
    return Note(text)
