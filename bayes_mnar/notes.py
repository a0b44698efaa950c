"""A result's notes: text that also says what it is about, and how much it matters."""

from collections.abc import Iterable, Mapping
from enum import IntEnum, StrEnum
from typing import Any, NamedTuple, Self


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
"""The faults found in the user's own predictions. These notes pass from a design to its test."""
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
"""A warning of one of these kinds has the severity `Severity.SERIOUS`."""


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
        """Attach a kind, a severity and the outcomes concerned to `text`."""
        note = super().__new__(cls, text)
        note.kind = Kind(kind)
        note.severity = Severity(severity)
        note.outcomes = tuple(outcomes)
        return note

    def with_text(self, text: str) -> "Note":
        """Return a note with other text, and the same kind, severity and outcomes."""
        return Note(text, self.kind, self.severity, self.outcomes)


class NotesBySeverity(NamedTuple):
    """Notes without repeats, in the order in which they are shown."""

    warnings: list[Note]
    """The serious ones come first."""
    remarks: list[Note]
    """The notes that only inform."""


def as_note(text: str) -> Note:
    """Return a note as it is, and plain text as a note of general information."""
    return text if isinstance(text, Note) else Note(text)


def drop_notes(notes: Iterable[str], *kinds: Kind) -> tuple[str, ...]:
    """Return the notes that are of none of these kinds."""
    return tuple(note for note in notes if as_note(note).kind not in kinds)


def select_outcome_notes(notes: Iterable[str], *outcomes: str) -> tuple[Note, ...]:
    """Return the notes on the whole study, and those on any of these outcomes."""
    wanted = set(outcomes)
    return tuple(
        note
        for note in map(as_note, notes)
        if not note.outcomes or wanted.intersection(note.outcomes)
    )


def split_by_severity(notes: Iterable[str]) -> NotesBySeverity:
    """Drop repeated notes, and separate the warnings from the notes that only inform."""
    distinct_notes = map(as_note, dict.fromkeys(notes))
    ranked = sorted(distinct_notes, key=lambda note: -note.severity)
    return NotesBySeverity(
        warnings=[note for note in ranked if note.severity > Severity.INFO],
        remarks=[note for note in ranked if note.severity == Severity.INFO],
    )


def notes_to_json(notes: Iterable[str]) -> list[dict[str, Any]]:
    """Return a JSON object for each note, as stored files hold them."""
    return [_note_to_json(as_note(note)) for note in notes]


def _note_to_json(note: Note) -> dict[str, Any]:
    stored: dict[str, Any] = {
        "text": str(note),
        "kind": note.kind.value,
        "severity": note.severity.name.lower(),
    }
    if note.outcomes:
        stored["outcomes"] = list(note.outcomes)
    return stored


def notes_from_json(stored: Iterable[str | Mapping[str, Any]]) -> tuple[Note, ...]:
    """Invert `notes_to_json`. Files of format version 1 hold each note's text alone."""
    return tuple(_note_from_json(entry) for entry in stored)


def _note_from_json(stored: str | Mapping[str, Any]) -> Note:
    if isinstance(stored, str):
        return _migrate_version_1_note(stored)
    text = stored["text"]
    kind = stored["kind"]
    severity = Severity[stored["severity"].upper()]
    return Note(text, kind, severity, stored.get("outcomes", ()))


def _migrate_version_1_note(text: str) -> Note:
    """Tell the serious notes of format version 1, which stored no kinds, by their first words."""
    for kind in (Kind.LACK_OF_FIT, Kind.INVALID_SCHEME):
        if text.startswith(kind.capitalize()):
            return Note(text, kind, Severity.SERIOUS)
    return Note(text)
