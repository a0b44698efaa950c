"""What came of a follow-up: all of it, or one outcome or one wave; and the next wave."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_mnar.checks.answering import answer_notes
from bayes_mnar.checks.guards import guard_notes
from bayes_mnar.data.stage_one import check_stage_one
from bayes_mnar.data.studies import named
from bayes_mnar.display import Result
from bayes_mnar.errors import DesignError, ModelError, for_each, gathered, listing, warn
from bayes_mnar.fieldwork.corrections import (
    apply_corrections,
    describe_corrections,
    find_corrections,
    rows_of,
    warn_of_restored,
)
from bayes_mnar.fieldwork.drawn import DrawnPlan
from bayes_mnar.fieldwork.log import Entry
from bayes_mnar.fieldwork.next_wave import with_next_wave
from bayes_mnar.fieldwork.recovery import Outcome as Outcome
from bayes_mnar.fieldwork.recovery import Recovery
from bayes_mnar.fieldwork.sampling import order_with
from bayes_mnar.fieldwork.unplanned import unplanned_outcome
from bayes_mnar.files.dispositions import Status
from bayes_mnar.frames import as_pandas
from bayes_mnar.inference.chances import shrunk_chances
from bayes_mnar.limits import whole_number
from bayes_mnar.notes import Kind, concerning, without
from bayes_mnar.numerics.compiled import Flags
from bayes_mnar.numerics.workers import stream


@dataclass(frozen=True, eq=False, repr=False)
class FollowUp(Recovery, Result):
    """A study with its recovered outcomes, for the test, the estimates and the imputations.

    `Plan.record` and `external_follow_up` make one. Every analysis takes a unit's chance of being
    recovered from `r`, which is its chance of contact times its chance of `answering`. Of several
    outcomes, each has its own, in ``follow_up.of(name)``.
    """

    _views: dict[Any, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of_outcomes(cls, outcomes: Sequence[Outcome], **fields: Any) -> Self:
        """The follow-up of one outcome or of several."""
        return cls(**_leading(outcomes, fields.get("plan")), **fields)

    def of(self, name: str) -> "FollowUp":
        """The follow-up of one outcome, or of the categories of one unordered column."""
        parts = [self.parts[at] for at in named(self.studies, name)]
        if name not in self._views and len(parts) < len(self.parts):
            notes = concerning(self.notes, *(part.study.model.outcome for part in parts))
            self._views[name] = replace(self, **_leading(parts, self.plan), notes=notes)
        return self._views.get(name, self).with_values()

    def after(self, wave: int) -> "FollowUp":
        """The follow-up as it stood after this wave, counted from 1, with any later corrections."""
        if (wave := whole_number("wave", wave)) > self.wave:
            raise DesignError(f"The follow-up has {self.wave} wave(s), so it has no wave {wave}.")
        if wave == self.wave or self.plan is None:
            return self
        if wave not in self._views:
            then, contacted = (
                self.plan.waves[wave - 1],
                self.plan.selected_by(wave) & self.contacted,
            )
            answers = self.plan.answers_at(wave)
            had = contacted & (answers.codes == Status.ANSWERED)
            parts = [Outcome(study, np.where(had, values, np.nan)) for study, values in self.parts]
            self._views[wave] = replace(
                self, **_leading(parts, self.plan), probability=then.chance, contacted=contacted,
                answers=replace(answers, codes=np.where(had, self.answers.codes, answers.codes)),
                rule=self.plan.rule_at(wave), wave=wave,
                notes=without(self.notes, Kind.PROVISIONAL, Kind.ANSWERING),
            )  # fmt: skip
        return self._views[wave]

    def next_wave(
        self,
        n_recover: int | None = None,
        *,
        money: float | None = None,
        data: pd.DataFrame | None = None,
    ) -> DrawnPlan:
        """Draw the next list of contacts. The same follow-up always gives the same list.

        Parameters
        ----------
        n_recover, money : int or float, optional
            The size of a wave that was not planned. Money needs a plan with costs.
        data : pandas.DataFrame, optional
            The study's table, if the plan lacks the new contacts' copied columns.

        Returns
        -------
        Plan
            A plan that holds all the waves so far with their answers. Its `contacts` are the new.
        """
        if (plan := self.stored_plan()).waves[self.wave :]:  # It is in the field already.
            if n_recover is not None or money is not None:
                warn(
                    f"Wave {len(plan.waves)} has been drawn already, with "
                    f"{plan.waves[-1].selected.sum():,} contacts. This is that list, whatever size "
                    "was asked for. Record its answers before drawing another."
                )
            return plan
        if plan.state.is_waiting and not self.answers.codes[self.contacted].any():
            raise DesignError(
                "Nothing has come back from the contacts of the first wave. Record their answers "
                "before drawing another. If none of them answered, say so in the column 'status'."
            )
        rows = self.data if data is None else rows_of(self.ids, as_pandas(data))
        gave, settled, answering = self.answers.codes == Status.ANSWERED, self._settled, None
        if len(np.unique(gave[settled])) > 1:  # Each outcome's view must draw the same list.
            terms = replace(self, study=plan.current_studies[0])._answer_terms
            answering = shrunk_chances(terms, gave, settled.astype(float))
        return with_next_wave(plan, answering, n_recover, money, rows)

    def record(self, answers: Any, *, statuses: Mapping[Any, str] | None = None) -> "FollowUp":
        """Return the follow-up with further answers, which are given as in `Plan.record`."""
        return self.stored_plan().record(answers, statuses=statuses)

    @property
    def history(self) -> pd.DataFrame:
        """Every draw, value, status, correction and withdrawal, in the order of their recording."""
        return self.stored_plan().history

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the plan with all the answers so far. ``load_plan(path).record()`` restores it."""
        return self.stored_plan().save(path, overwrite=overwrite)

    @property
    def _settled(self) -> Flags:
        """The eligible contacts who are not pending."""
        return self.contacted & ~np.isin(self.answers.codes, [Status.INELIGIBLE, Status.PENDING])

    def stored_plan(self) -> DrawnPlan:
        """The plan with all the answers so far."""
        if self.plan is None:
            raise DesignError("This follow-up was done elsewhere, so it has no plan of ours.")
        if self.plan.state.n_waves_answered > self.wave:
            raise DesignError(
                f"This is the follow-up as of wave {self.wave}, but its plan has gone on to wave "
                f"{len(self.plan.waves)}. Use the latest follow-up."
            )
        return self.plan

    def with_outcomes(
        self, outcomes: str | Sequence[str], data: pd.DataFrame | None = None
    ) -> "FollowUp":
        """The follow-up of just these outcomes, whether they were planned or not.

        Parameters
        ----------
        outcomes : str or list of str
            Columns, or expressions of them such as ``"I(cost > 0)"``.
        data : pandas.DataFrame, optional
            The study's table, for a column that the plan lacks. The contacts' values of it come
            from their recorded answers, or else from this table.
        """
        whole = self if data is None else self.with_data(data)
        if not (
            names := [outcomes] if isinstance(outcomes, str) else list(dict.fromkeys(outcomes))
        ):
            raise ModelError("outcomes is empty. Name one at least.")
        own = {*self.outcomes, *(study.column for study in self.studies)}
        settled = self._settled

        def read(name: str) -> tuple[list[Outcome], list[str]]:
            if name in own:
                return [whole.parts[at] for at in named(whole.studies, name)], []
            made, notes = unplanned_outcome(name, whole.parts, settled, whole.answers, whole.data)
            studies, values = [s for s, _ in made], np.array([v for _, v in made])
            notes += answer_notes(studies, values, settled, ~settled)
            notes += guard_notes(studies[0], uses_family=False) if len(made) == 1 else ()
            return list(map(Outcome, studies, values)), notes

        found = for_each(names, read)
        parts = [part for made, _ in found.values() for part in made]
        of_new = {
            part.study.model.outcome: notes for made, notes in found.values() for part in made
        }
        notes: tuple[str, ...] = concerning(whole.notes, *of_new)
        if not own & set(names):  # The notes on a single planned outcome are not marked as such.
            notes = tuple(note for note in notes if note not in self.study.notes)
            notes = without(notes, Kind.FAMILY, Kind.ANSWERING, Kind.LACK_OF_FIT, Kind.OTHER_UNITS)
        order, known = self.order, np.any([~part.study.missing for part in parts], axis=0)
        order = order_with(order, known, stream(self.seed or 0, "later")) if len(order) else order
        return replace(
            whole, **_leading(parts, self.plan), order=order, notes=(*notes, *gathered(of_new))
        )

    def with_data(self, data: pd.DataFrame) -> Self:
        """Return the follow-up with the study's whole table, and any covariates that it corrects.

        The corrections join the plan's record. A cell that still has the plan's value does not
        undo a correction that came with the answers.
        """
        rows, plan, sample = rows_of(self.ids, as_pandas(data)), self.plan, self.study.sample
        planned = sample.frame if plan is None else plan.study.frame
        restorable = {} if plan is None else plan.state.from_study_table
        every_unit = np.arange(len(rows))
        news, notes = find_corrections(sample, planned, rows, every_unit, "the data", restorable)
        if not news:
            return replace(self, data=rows, notes=(*self.notes, *notes))

        notes += warn_of_restored(news, "the data")
        corrections = news
        if plan is not None:
            plan = plan.with_entry(Entry(covariates=news, is_study_table=True, notes=tuple(notes)))
            corrections = plan.state.corrections
        frame, corrected = sample.frame.copy(deep=False), apply_corrections(planned, corrections)
        for name in news:
            frame[name] = corrected.get(name, planned[name])
        sample = replace(sample, frame=frame)
        parts = [Outcome(replace(study, sample=sample), values) for study, values in self.parts]
        check_stage_one(parts[0].study)
        notes += map(warn, describe_corrections(corrections))
        all_notes = (*without(self.notes, Kind.CORRECTED), *notes)
        return replace(self, **_leading(parts, plan), plan=plan, data=rows, notes=all_notes)

    @property
    def title(self) -> str:
        names = listing(dict.fromkeys(study.column for study in self.studies))
        return f"Follow-up of {names}{f' after wave {self.wave}' * (self.wave > 1)}: {self.rule}"

    def to_frame(self) -> pd.DataFrame:
        counts = {
            "units": len(self.study),
            "missing at first": self.sought.sum(),
            "approached": self.approached.sum(),
            "recovered": self.recovered.sum(),
            "did not answer": self.unanswered - self.pending.sum(),
        }
        rare = {"pending": self.pending, "ineligible": self.ineligible, "late answers": self.late}
        counts |= {name: flags.sum() for name, flags in rare.items() if flags.any()}
        for study, values in self.several:
            counts[f"recovered: {study.column}"] = np.sum(~np.isnan(values))
        if not self.several and self.recovered.any():
            counts["respondents compared"] = (~self.augmented.missing).sum()
        return pd.Series(counts).to_frame("count")

    def conclusion(self) -> str:
        text = f"{self.recovered.sum():,} of the {self.approached.sum():,} contacts answered."
        if not self.several and self.recovered.any():
            text += f" The augmented sample has {len(self.augmented):,} rows."
        ahead = len(self.chances_ahead)
        more = "One more wave is" if ahead == 1 else f"{ahead} more waves are"
        return text + f" {more} planned: see next_wave()." * (ahead > 0)


def _leading(parts: Sequence[Outcome], plan: DrawnPlan | None) -> dict[str, Any]:
    """The fields that hold these outcomes."""
    name = plan.study.model.outcome if plan else None
    first = next((part for part in parts if part.study.model.outcome == name), parts[0])
    return first._asdict() | {"several": tuple(parts) if len(parts) > 1 else ()}
