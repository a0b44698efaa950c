"""The steps of the command `next`, which is safe to repeat and to interrupt.

The plan is stored before its list is written, and a list follows from the stored plan alone.
The plan is locked from its opening to its saving, so two runs at once take turns.
"""

import shlex
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from bayes_mnar.aliases import JsonObject
from bayes_mnar.cli.options import ReadingFlags
from bayes_mnar.cli.output import print_paragraphs, print_results
from bayes_mnar.display import Result, Text
from bayes_mnar.errors import FileError
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.log import Wave
from bayes_mnar.fieldwork.plan import Plan, load_plan
from bayes_mnar.fieldwork.plan_file import continue_plan
from bayes_mnar.files import read_table
from bayes_mnar.files.reading import to_study_frame
from bayes_mnar.notes import Kind, drop_notes


def choose_latest_plan(plan: Plan, destination: Path) -> Plan:
    """Return the plan at `destination` if an earlier run has carried `plan` on, and else `plan`.

    Raise an error if the file there holds another plan, or one whose log has diverged.
    """
    if not destination.exists():
        return plan
    stored = load_plan(destination)
    if stored.created != plan.created or not plan.waves[0].is_same_draw(stored.waves[0]):
        raise FileError(
            f"{destination} is another plan, and was left as it is. Choose another --out."
        )
    if continue_plan(plan, stored) is not None:
        return stored
    if continue_plan(stored, plan) is not None:
        return plan
    raise FileError(
        f"{destination} and the plan that was given each hold answers or waves that the other "
        "lacks, and were left as they are. Go on from one of them, and record the other's sheets "
        "there."
    )


def is_wave_in_field(follow_up: FollowUp, plan: Plan, *, has_answer_files: bool) -> bool:
    """Return whether the plan's last wave has been drawn, and its answers are still awaited.

    `plan` is the follow-up's stored plan.
    """
    # A wave whose units had all answered unasked has nothing to wait for. Files that add nothing
    # to the log after such a wave show that the command is only being repeated.
    is_repeat = has_answer_files and len(plan.waves) > 1 and isinstance(plan.log[-1], Wave)
    return follow_up.wave < len(plan.waves) or is_repeat


def explain_no_draw(
    follow_up: FollowUp, *, is_in_field: bool, store_only: bool, has_size: bool
) -> str | None:
    """Return why no wave is to be drawn, or None if one is.

    `has_size` says whether the user gave a number of contacts or a sum for an unplanned wave.
    """
    if is_in_field:
        wave_number = len(follow_up.stored_plan().waves)
        return f"Wave {wave_number} had been drawn already, and no other list was drawn."
    if store_only:
        return "The answers are stored, and no wave was drawn."
    if not follow_up.answers.statuses[follow_up.contacted].any():
        return "The answers are stored. None is from a contact yet, so no wave was drawn."
    if not (has_size or follow_up.chances_ahead):
        return (
            "The answers are stored. The planned budget is spent, so no wave was drawn. For one "
            "that was not planned, give --n-recover."
        )
    return None


def read_copied_columns(
    study_path: Path | None, plan: Plan, reading: ReadingFlags
) -> pd.DataFrame | None:
    """Read, from any study file, the columns that the plan copies to a list of contacts."""
    if study_path is None:
        return None
    table = read_table(
        study_path,
        id=None if plan.ids.from_index else plan.ids.name,
        text=list(plan.copied),
        encoding=reading.encoding,
        separator=reading.separator,
        decimal=reading.decimal,
        sheet=reading.sheet,
    )
    return to_study_frame(table)


@dataclass(frozen=True, eq=False)
class PlanUpdate:
    """What one run of `next` has done to a plan."""

    old_plan: Plan
    follow_up: FollowUp
    """The old plan with this run's answers."""
    plan: Plan
    """The plan with those answers, and with any new wave."""
    path: Path
    """Where that plan goes."""
    is_in_field: bool
    """Whether the old plan's last wave was still awaiting its answers."""
    reason_for_no_draw: str | None

    @property
    def is_drawn(self) -> bool:
        """Whether this run drew a wave."""
        return self.reason_for_no_draw is None

    @property
    def contacts_path(self) -> Path | None:
        """The file of the last wave's contacts, or None for the first wave, which `plan` wrote."""
        wave_number = len(self.plan.waves)
        return self.path.with_name(f"contacts_wave{wave_number}.csv") if wave_number > 1 else None

    @property
    def has_list_to_fill_in(self) -> bool:
        """Whether a wave after the first awaits its answers."""
        return self.contacts_path is not None and (self.is_drawn or self.is_in_field)

    @property
    def notes_on_answers(self) -> tuple[str, ...]:
        """The follow-up's notes that the old plan did not have."""
        notes = self.follow_up.notes
        if not self.is_drawn:
            # That nothing of the new wave has come back is no news to whoever asks for its list.
            notes = drop_notes(notes, Kind.PROVISIONAL)
        return tuple(note for note in notes if note not in self.old_plan.notes)

    @property
    def notes_on_wave(self) -> tuple[str, ...]:
        """The plan's notes that the old plan did not have."""
        return tuple(note for note in self.plan.notes if note not in self.old_plan.notes)

    def save_files(self) -> None:
        """Store the plan, and then write the list of a wave in the field if its file is absent."""
        contacts_path = self.contacts_path
        if self.is_drawn and contacts_path and contacts_path.exists():
            _require_same_contacts(contacts_path, self.plan)
        self.plan.save(self.path, overwrite=True)
        if self.has_list_to_fill_in and contacts_path and not contacts_path.exists():
            self.plan.save_contacts(contacts_path)

    def to_json(self) -> JsonObject:
        """Return the command's JSON output."""
        last_wave = self.plan.waves[-1]
        return {
            "wave": len(self.plan.waves),
            "drawn": self.is_drawn,
            "contacts": last_wave.selected.sum(),
            "n_recover": self.plan.n_recover,
            "waves_to_come": len(last_wave.totals_ahead),
            "status": self.follow_up.status.value_counts().to_dict(),
            "files": {"plan": self.path, "contacts": self.contacts_path},
            "notes": [*self.notes_on_answers, *self.notes_on_wave],
        }

    def print_text(self) -> None:
        """Print the state of the follow-up, any new wave, and the commands to run next."""
        results: list[Result] = [replace(self.follow_up, notes=self.notes_on_answers)]
        if self.is_drawn:
            results.append(replace(self.plan, notes=self.notes_on_wave))
        print_results(*results)

        if self.has_list_to_fill_in:
            arguments = shlex.join([str(self.path), str(self.contacts_path)])
            next_steps = (
                "Fill in that list, then run:\n"
                f"  bayes-mnar test {arguments}\n"
                f"  bayes-mnar next {arguments}"
            )
        else:
            next_steps = f"For the results, run:\n  bayes-mnar test {shlex.quote(str(self.path))}"
        what_was_done = self.reason_for_no_draw or (
            f"Stored the answers and wave {len(self.plan.waves)} in {self.path}, and wrote "
            f"{self.contacts_path}."
        )
        print_paragraphs(what_was_done, Text(next_steps))


def _require_same_contacts(path: Path, plan: Plan) -> None:
    """Raise an error unless the existing file lists just the contacts of the plan's last wave."""
    listed_ids = read_table(path, id=plan.ids.name).frame[plan.ids.name]
    if set(listed_ids) != set(plan.ids.text[plan.waves[-1].selected]):
        raise FileError(
            f"{path} exists and is another list, so nothing was drawn. If it went out, go on from "
            "the plan that it came from. If not, move it."
        )
