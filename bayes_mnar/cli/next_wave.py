"""The work of the command `next`, which is safe to repeat and to interrupt.

The plan is stored before its list is written, and a list follows from the stored plan alone.
The plan is locked from its opening to its saving, so two runs at once take turns.
"""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_mnar.cli.inputs import recorded
from bayes_mnar.cli.options import Reading
from bayes_mnar.cli.output import emit, say, show
from bayes_mnar.display import Text
from bayes_mnar.errors import DesignError, FileError
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.log import Wave
from bayes_mnar.fieldwork.plan import Plan, load_plan
from bayes_mnar.fieldwork.plan_file import continue_plan
from bayes_mnar.files import atomic, read_table
from bayes_mnar.files.reading import frame_of
from bayes_mnar.notes import Kind, as_note


def run_next(
    path: Path,
    answers: list[Path] | None,
    size: dict[str, Any],
    store_only: bool,
    data: Path | None,
    out: Path | None,
    reading: Reading,
    json: bool,
) -> None:
    """The command `next`."""
    is_sized = any(value is not None for value in size.values())
    if store_only and is_sized:
        raise DesignError("--store-only draws no wave, so it takes no --n-recover or --money.")
    target = path if out is None else out / "plan.json"
    if out is None and not path.expanduser().is_file():
        load_plan(path)  # Say what is wrong with the path before a lock is put beside it.
    with atomic.locking(target):
        before = load_plan(path) if out is None else _latest(load_plan(path), target)
        follow_up = recorded(before, answers, reading)
        plan = follow_up.stored_plan()
        # A wave of units that had all answered unasked has nothing to wait for.
        is_repeat = bool(answers) and len(plan.waves) > 1 and isinstance(plan.log[-1], Wave)
        is_in_field = follow_up.wave < len(plan.waves) or is_repeat
        outcome = _explain_no_draw(
            follow_up, is_in_field=is_in_field, store_only=store_only, is_sized=is_sized
        )
        if not outcome:
            plan = follow_up.next_wave(**size, data=_read_copied(data, before, reading))
        is_new, number = not outcome, len(plan.waves)
        sheet = target.with_name(f"contacts_wave{number}.csv") if number > 1 else None
        if is_new and sheet and sheet.exists():
            _require_list(sheet, plan)
        plan.save(target, overwrite=True)
        if sheet and not sheet.exists() and (is_new or is_in_field):
            plan.save_contacts(sheet)
    # That nothing of the new wave has come back is no news to whoever asks for its list.
    notes = [n for n in follow_up.notes if is_new or as_note(n).kind != Kind.PROVISIONAL]
    notes = [note for note in notes if note not in before.notes]
    of_wave = tuple(note for note in plan.notes if note not in before.notes)
    if json:
        record = {"wave": number, "drawn": is_new, "contacts": plan.waves[-1].selected.sum()}
        record |= {"n_recover": plan.n_recover, "waves_to_come": len(plan.waves[-1].ahead)}
        record |= {"status": follow_up.status.value_counts().to_dict()}
        emit(record | {"files": {"plan": target, "contacts": sheet}, "notes": [*notes, *of_wave]})
        return
    show(replace(follow_up, notes=tuple(notes)), *[replace(plan, notes=of_wave)] * is_new)
    if sheet is None or not (is_new or is_in_field):
        say(outcome, Text(f"For the results, run:\n  bayes-mnar test {shlex.quote(str(target))}"))
        return
    both = shlex.join([str(target), str(sheet)])
    say(
        outcome or f"Stored the answers and wave {number} in {target}, and wrote {sheet}.",
        Text(f"Fill in that list, then run:\n  bayes-mnar test {both}\n  bayes-mnar next {both}"),
    )


def _explain_no_draw(
    follow_up: FollowUp, is_in_field: bool, store_only: bool, is_sized: bool
) -> str:
    """Return why no wave is to be drawn, or "" if one is."""
    if is_in_field:
        number = len(follow_up.stored_plan().waves)
        return f"Wave {number} had been drawn already, and no other list was drawn."
    if store_only:
        return "The answers are stored, and no wave was drawn."
    if not follow_up.answers.codes[follow_up.contacted].any():
        return "The answers are stored. None is from a contact yet, so no wave was drawn."
    if not (is_sized or follow_up.chances_ahead):
        return (
            "The answers are stored. The planned budget is spent, so no wave was drawn. For one "
            "that was not planned, give --n-recover."
        )
    return ""


def _read_copied(data: Path | None, plan: Plan, reading: Reading) -> pd.DataFrame | None:
    """Return the study's columns that are copied to a list of contacts."""
    if data is None:
        return None
    table = read_table(
        data,
        id=None if plan.ids.from_index else plan.ids.name,
        text=list(plan.copied),
        encoding=reading.encoding,
        separator=reading.separator,
        decimal=reading.decimal,
        sheet=reading.sheet,
    )
    return frame_of(table)


def _latest(plan: Plan, target: Path) -> Plan:
    """Return the plan at `target` if an earlier run has carried this one on, and else this one."""
    if not target.exists():
        return plan
    other = load_plan(target)
    if other.created != plan.created or not plan.waves[0].is_same_draw(other.waves[0]):
        raise FileError(f"{target} is another plan, and was left as it is. Choose another --out.")
    if continue_plan(plan, other) is not None:
        return other
    if continue_plan(other, plan) is not None:
        return plan
    raise FileError(
        f"{target} and the plan that was given each hold answers or waves that the other lacks, "
        "and were left as they are. Go on from one of them, and record the other's sheets there."
    )


def _require_list(sheet: Path, plan: Plan) -> None:
    listed = read_table(sheet, id=plan.ids.name).frame[plan.ids.name]
    if set(listed) != set(plan.ids.text[plan.waves[-1].selected]):
        raise FileError(
            f"{sheet} exists and is another list, so nothing was drawn. If it went out, go on from "
            "the plan that it came from. If not, move it."
        )
