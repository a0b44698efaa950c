"""The limitations of a funder's report.

They are written here, from counts and from the kinds of the notes. The notes' own text is never
used, because it is addressed to the analyst and can hold a unit's id or value.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from bayes_mnar.analysis.caveats import MIN_EFFECTIVE_SIZE
from bayes_mnar.analysis.hypothesis.study_verdict import Verdict
from bayes_mnar.checks.other_units import SplineCache
from bayes_mnar.checks.recovered_values import check_recovered_values
from bayes_mnar.errors import combine_by_cause, hold_warnings
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.hypothesis_tests.verdict import find_extreme_values
from bayes_mnar.notes import SERIOUS_KINDS, Kind, Note, Severity, as_note, split_by_severity
from bayes_mnar.numerics.compiled import Flags
from bayes_mnar.report.findings import Findings
from bayes_mnar.report.labels import Labels
from bayes_mnar.report.page import Section, format_count

Limitation = tuple[str, str]
"""A few words that name a limitation, and the sentences that explain it."""

_MAX_NAMES = 3
_DOUBTFUL_TEST = "The test is in doubt."
_SUSPECT_VALUES = "Suspect values."

LIMITATIONS_BY_KIND: dict[Kind, Limitation] = {
    Kind.LACK_OF_FIT: (
        _DOUBTFUL_TEST,
        "The test's model of who responded does not fit the known characteristics well, so the "
        "test could report a bias where there is none. The corrected estimates do not rely on "
        "that model.",
    ),
    Kind.INVALID_SCHEME: (
        "Selection was not as designed.",
        "Who could be contacted, or who was, depends on the known characteristics in a way that "
        "the stated design does not explain. That can mislead the test and bias the estimates.",
    ),
    Kind.OTHER_UNITS: (
        _SUSPECT_VALUES,
        "Some or all of the recovered values appear to be in other units of measurement than the "
        "respondents' values. If they are, both the test and the corrected estimates are wrong.",
    ),
    Kind.SURVEY_IGNORED: (
        _DOUBTFUL_TEST,
        "The test does not allow for the survey's weights or clusters, so it could report a bias "
        "where there is none.",
    ),
    Kind.INELIGIBLE_RESPONDENTS: (
        _DOUBTFUL_TEST,
        "Some respondents are probably ineligible and cannot be identified, so the test could "
        "report a bias where there is none. The corrected estimates allow for them.",
    ),
    Kind.OVERFITTING: (
        _DOUBTFUL_TEST,
        "The predictions that guided the selection of contacts partly reproduce the respondents' "
        "own answers, so the test could report a bias where there is none.",
    ),
    Kind.OMITTED: (
        _DOUBTFUL_TEST,
        "The selection of contacts used characteristics that the test does not adjust for, so the "
        "test could report a bias where there is none.",
    ),
    Kind.GUARD_NOT_RUN: (
        "Unchecked model.",
        "The fit of the test's model of who responded could not be checked.",
    ),
    Kind.UNPLANNED: (
        "Unplanned outcomes.",
        "Not every outcome was chosen before the follow-up. The p-values allow only for the "
        "outcomes in this report.",
    ),
    Kind.CORRECTED: (
        "Corrected records.",
        "Some known characteristics were corrected after the contacts had been selected. The "
        "analysis uses the corrected values.",
    ),
}
_KINDS_STATED_FROM_COUNTS = (Kind.ANSWERING, Kind.PROVISIONAL, Kind.SKIPPED)


def build_limitations_section(
    limitations: Iterable[Limitation], all_notes: Sequence[Note], main_notes: Sequence[str]
) -> Section:
    """List the limitations, and count those of `all_notes` that are further warnings.

    The limitations state the kinds of the `main_notes`, so those are not counted.
    """
    texts_by_lead: dict[str, list[str]] = {}
    for lead, text in limitations:
        texts_by_lead.setdefault(lead, []).append(text)
    section = Section("Limitations")
    for lead, texts in texts_by_lead.items():
        section.add_text(" ".join(texts), lead)

    main_kinds = {as_note(note).kind for note in main_notes}
    stated_kinds = {*_KINDS_STATED_FROM_COUNTS, *(main_kinds & LIMITATIONS_BY_KIND.keys())}
    warnings, _ = split_by_severity(all_notes)
    n_further = len(combine_by_cause(note for note in warnings if note.kind not in stated_kinds))
    if n_further:
        count = format_count(n_further, "further technical warning")
        section.add_text(f"The analysis raised {count}, which the study team holds.")
    return section


def list_study_limitations(
    follow_up: FollowUp, test: Verdict | None, notes: Sequence[str], labels: Labels
) -> list[Limitation]:
    """Return the limitations that surveys and tracing studies share, from the main `notes`."""
    limitations = _describe_progress(follow_up, notes)
    for kind, (lead, text) in LIMITATIONS_BY_KIND.items():
        matches = [note for note in map(as_note, notes) if note.kind == kind]
        if kind in SERIOUS_KINDS:
            matches = [note for note in matches if note.severity > Severity.INFO]
        if matches:
            limitations.append((lead, text + _name_outcomes_concerned(follow_up, matches, labels)))
    if test is not None and test.evidence.describe_unplanned_looks():
        text = (
            "Waves were added to those planned. That raises the probability of a false positive "
            f"test from {test.alpha:.1%} to {test.false_alarm:.1%}. The estimates remain valid."
        )
        limitations.append(("Unplanned waves.", text))
    if follow_up.share is not None:
        text = (
            "The list of contacts was not kept, so their number is inferred from the share that "
            "was selected."
        )
        limitations.append(("Incomplete records.", text))
    return limitations


def _name_outcomes_concerned(follow_up: FollowUp, notes: list[Note], labels: Labels) -> str:
    """Return a further sentence if the notes concern only some of the outcomes."""
    outcomes = {outcome for note in notes for outcome in note.outcomes}
    columns = [study.column for study in follow_up.studies if study.model.outcome in outcomes]
    if not columns or not all(note.outcomes for note in notes):
        return ""
    return f" This concerns {labels.join(columns, _MAX_NAMES)}."


def is_provisional(follow_up: FollowUp, notes: Sequence[str]) -> bool:
    """Return whether some contacts are pending, or a wave has been drawn and is still open."""
    has_note = any(as_note(note).kind == Kind.PROVISIONAL for note in notes)
    return has_note or bool(follow_up.pending.any())


def _describe_progress(follow_up: FollowUp, notes: Sequence[str]) -> list[Limitation]:
    """Say that the results are provisional, or that planned waves remain."""
    limitations = []
    if is_provisional(follow_up, notes):
        n_pending = follow_up.pending.sum()
        state = "A further wave has been selected, and has no results yet"
        if n_pending:
            state = f"The result of {format_count(n_pending, 'contact')} is still pending"
        limitations.append(("Provisional results.", f"{state}, so the figures may change."))
    if follow_up.chances_ahead:
        n_planned = follow_up.wave + len(follow_up.chances_ahead)
        text = f"The results are those after wave {follow_up.wave} of the {n_planned} planned."
        limitations.append(("Waves not carried out.", text))
    return limitations


def describe_coverage(covered: Flags, noun: str) -> list[Limitation]:
    """Say which share of the units, here called `noun`, the estimates are for, if not all."""
    if covered.all():
        return []
    text = (
        f"The estimates are for {covered.sum():,} of the {len(covered):,} {noun} "
        f"({covered.mean():.0%}). The others are in groups that the follow-up did not sample, or "
        "in which no contact was successful, so the results do not apply to them."
    )
    return [("Partial coverage.", text)]


def describe_few_recovered(effective_size: float, subject: str = "") -> list[Limitation]:
    """Say that the intervals rest on few recovered outcomes, if the effective size is small."""
    if not effective_size < MIN_EFFECTIVE_SIZE:
        return []
    text = (
        f"The effective sample size of the follow-up is under {MIN_EFFECTIVE_SIZE}{subject}, so "
        "the intervals can be too narrow."
    )
    return [("Few recovered outcomes.", text)]


def list_survey_limitations(findings: Findings) -> list[Limitation]:
    """Return the limitations of a survey or a trial, with the most serious first."""
    limitations = [
        *list_study_limitations(findings.follow_up, findings.test, findings.notes, findings.labels),
        *_describe_suspect_values(findings),
        *_describe_absent_results(findings),
    ]
    if findings.estimates is not None:
        limitations += describe_coverage(findings.estimates.covered.to_numpy(), "units")
        limitations += _describe_small_samples(findings)
    measurement = (
        "The correction assumes that an answer to the follow-up is the answer that would have "
        "been given at first, although it was collected later and perhaps in another way."
    )
    return [*limitations, *_describe_unknown_values(findings), ("Measurement.", measurement)]


def _describe_suspect_values(findings: Findings) -> list[Limitation]:
    """Name the outcomes with recovered values that fail their checks, or with extreme values."""
    follow_up = findings.follow_up
    splines: SplineCache = {}
    suspect = []
    extreme = []
    for study, values in follow_up.parts:
        # The follow-up has these checks' warnings already, but their kind does not identify them.
        with hold_warnings() as warnings:
            check_recovered_values(study, values, study.ids.text, len(follow_up.parts), splines)
        known = findings.known_values[study.model.outcome]
        if any(warning.kind not in LIMITATIONS_BY_KIND for warning in warnings):
            suspect.append(study.column)
        elif study.model.levels is None and len(find_extreme_values(known[~np.isnan(known)])):
            extreme.append(study.column)

    limitations = []
    if suspect:
        text = (
            f"Some recovered values of {findings.labels.join(suspect, _MAX_NAMES)} are unusual, "
            "and may be recording errors or codes for no answer. They were used as recorded, and "
            "can distort the estimates and the test."
        )
        limitations.append((_SUSPECT_VALUES, text))
    if extreme:
        text = (
            f"A few extreme values of {findings.labels.join(extreme, _MAX_NAMES)} account for most "
            "of the variation, so the mean and its interval depend heavily on them."
        )
        limitations.append(("Extreme values.", text))
    return limitations


def _describe_absent_results(findings: Findings) -> list[Limitation]:
    """Name the outcomes that have no estimate, no interval or no test."""
    table = findings.table
    lacks_estimate = table["estimate"].isna()
    is_affected_by_sentence = {
        "No corrected estimate could be computed for {}.": lacks_estimate,
        "No interval could be computed for {}.": table["low"].isna() & ~lacks_estimate,
        "The test for bias could not be carried out for {}.": table["pvalue"].isna(),
    }
    sentences = [
        sentence.format(findings.join_outcomes(table.index[is_affected], _MAX_NAMES))
        for sentence, is_affected in is_affected_by_sentence.items()
        if is_affected.any()
    ]
    if findings.lacks_planned_regression:
        sentences.append("The planned regression could not be estimated for every outcome.")
    return [("Results that are not available.", sentence) for sentence in sentences]


def _describe_small_samples(findings: Findings) -> list[Limitation]:
    """Name the outcomes whose mean rests on few recovered values."""
    assert findings.estimates is not None
    sizes = {part.outcome: part.table["effective"].iloc[0] for part in findings.estimates.parts}
    small = {outcome: size for outcome, size in sizes.items() if size < MIN_EFFECTIVE_SIZE}
    if not small:
        return []
    subject = ""
    if len(small) < len(sizes):
        subject = f", for {findings.join_outcomes(small, _MAX_NAMES)}"
    return describe_few_recovered(min(small.values()), subject)


def _describe_unknown_values(findings: Findings) -> list[Limitation]:
    """Say what is assumed of unsuccessful contacts, unreachable units and skipped items."""
    follow_up = findings.follow_up
    sentences = []
    if follow_up.unanswered:
        n_contacts = np.sum(follow_up.approached & ~follow_up.ineligible)
        contacts = "contacts"
        if n_contacts < follow_up.approached.sum():
            contacts = "contacts who were not ineligible"
        sentences.append(
            f"{follow_up.unanswered:,} of the {n_contacts:,} {contacts} did not answer."
        )
    if follow_up.lost.any():
        count = format_count(follow_up.lost.sum(), "nonrespondent")
        sentences.append(f"{count} could not be contacted at all.")
    if findings.rests_on_assumption:
        sentences.append(
            "The corrected estimates assume that nonrespondents who would give no answer resemble "
            "the contacts who answered and have the same known characteristics. Up to "
            f"{findings.table['per_shift'].max():.0%} of an estimate rests on that assumption, "
            "which the data cannot check. The appendix shows how much it could matter."
        )
    limitations = [("Unsuccessful contacts.", sentence) for sentence in sentences]
    if any(study.skipped.any() for study in follow_up.studies):
        text = (
            "Respondents who skipped a question were not followed up. They are assumed to resemble "
            "similar respondents who answered it."
        )
        limitations.append(("Skipped questions.", text))
    return limitations
