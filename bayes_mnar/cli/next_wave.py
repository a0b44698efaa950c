"""The work of the command `next`, which is safe to repeat and to interrupt.

The plan is stored before its list is written, and a list follows from the stored plan alone.
"""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bayes_mnar.cli.inputs import recorded
from bayes_mnar.cli.options import Reading
from bayes_mnar.cli.output import emit, say, show
from bayes_mnar.display import Text
from bayes_mnar.errors import DesignError, FileError
from bayes_mnar.fieldwork.drawn import DrawnPlan
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan, load_plan
from bayes_mnar.files import read_table
from bayes_mnar.files.reading import frame_of
from bayes_mnar.notes import Kind, as_note


def run_next(
    path: Path,
    answers: Path | None,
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
    before = _latest(load_plan(path), target)
    follow_up = recorded(before, answers, reading)
    plan: DrawnPlan = follow_up.stored_plan()
    if follow_up.wave < len(before.waves) or (answers and _is_repeat(before, follow_up)):
        plan = plan if follow_up.wave < len(before.waves) else before
        outcome = f"Wave {len(plan.waves)} had been drawn already, and no other list was drawn."
    elif store_only:
        outcome = "The answers are stored, and no wave was drawn."
    elif not (is_sized or follow_up.chances_ahead):
        outcome = (
            "The answers are stored. The planned budget is spent, so no wave was drawn. For one "
            "that was not planned, give --n-recover."
        )
    else:
        table = None
        if data is not None:
            ids = None if before.ids.from_index else before.ids.name
            table = frame_of(read_table(data, id=ids, text=list(before.copied), **_how(reading)))
        plan, outcome = follow_up.next_wave(**size, data=table), ""
    is_new, number = len(plan.waves) > len(before.waves), len(plan.waves)
    sheet = target.with_name(f"contacts_wave{number}.csv") if number > 1 else None
    if is_new and sheet and sheet.exists():
        _require_list(sheet, plan)
    plan.save(target, overwrite=True)
    if sheet and not sheet.exists() and (is_new or plan.waves[-1].answers is None):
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
    if sheet is None or plan.waves[-1].answers is not None:
        say(outcome, Text(f"For the results, run:\n  bayes-mnar test {shlex.quote(str(target))}"))
        return
    codes = [word for code in reading.status or [] for word in ("--status", code)]
    both = shlex.join([str(target), str(sheet), *codes])
    say(
        outcome or f"Stored the answers and wave {number} in {target}, and wrote {sheet}.",
        Text(f"Fill in that list, then run:\n  bayes-mnar test {both}\n  bayes-mnar next {both}"),
    )


def _how(reading: Reading) -> dict[str, Any]:
    return {name: getattr(reading, name) for name in ("encoding", "separator", "decimal", "sheet")}


def _latest(plan: Plan, target: Path) -> Plan:
    """The plan at `target` if an earlier run has carried this one on, and else this one."""
    if not target.exists():
        return plan
    other = load_plan(target)
    pairs = zip(plan.waves, other.waves, strict=False)
    if other.created != plan.created or not all(
        np.array_equal(ours.selected, theirs.selected) for ours, theirs in pairs
    ):
        raise FileError(f"{target} is another plan, and was left as it is. Choose another --out.")
    return other if len(other.waves) >= len(plan.waves) else plan


def _is_repeat(plan: Plan, follow_up: FollowUp) -> bool:
    """Whether the file holds just what it held when the last wave was drawn, as a whole one may."""
    earlier = plan.waves[-2].answers if len(plan.waves) > 1 else None
    return (
        earlier is not None
        and plan.waves[-1].answers is None
        and np.array_equal(earlier.codes, follow_up.answers.codes)
        and np.array_equal(earlier.values, follow_up.answers.values, equal_nan=True)
    )


def _require_list(sheet: Path, plan: DrawnPlan) -> None:
    listed = read_table(sheet, id=plan.ids.name).frame[plan.ids.name]
    if set(listed) != set(plan.ids.text[plan.waves[-1].selected]):
        raise FileError(
            f"{sheet} exists and is another list, so nothing was drawn. If it went out, go on from "
            "the plan that it came from. If not, move it."
        )
