"""The plan that users hold: whom to follow up in each wave, and all that the test will need.

`draw_contacts` draws a plan, `recording` adds the answers to its log, and `plan_file` stores it.
A plan is never changed: each of those steps returns a new one.
"""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_mnar.aliases import FilePath, JsonObject
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.study import Study
from bayes_mnar.design import Design
from bayes_mnar.design.budget import ValuesByRow
from bayes_mnar.design.favoured import describe_selection_table, tabulate_selection
from bayes_mnar.design.graded.rule import RecordedRule
from bayes_mnar.design.request import Request
from bayes_mnar.display import Result
from bayes_mnar.errors import format_list
from bayes_mnar.fieldwork import plan_file
from bayes_mnar.fieldwork.contact_list import find_clusters
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.history import tabulate_log
from bayes_mnar.fieldwork.log import Answers, Entry, Log, Record, Wave, replay, truncate_log
from bayes_mnar.fieldwork.recording import AnswerTables, record_answers
from bayes_mnar.fieldwork.respondent_order import subsample_respondents
from bayes_mnar.fieldwork.sheet import make_blank_sheet, refuse_filled_in_sheet
from bayes_mnar.files import atomic, encode_csv
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.model import theory
from bayes_mnar.model.priors import Priors, PsiFrom
from bayes_mnar.model.region import Region, Rule
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Kind, as_note
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.plots.rules import plot_rule

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
    """A study's record of its follow-up. It holds the study's data, so protect it like them.

    `auto_plan`, `draw_plan`, `load_plan` and a follow-up's `next_wave` make one.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> plan = bm.draw_plan(bm.Region({}), data, model=truth.model, c1=0.3, id="id", seed=1)
    >>> plan.n_recover, list(plan.contacts)
    (68, ['id'])
    """

    studies: tuple[Study, ...]
    """One for each outcome, with one sample for all, as they were at the draw."""
    log: Log
    """The waves that were drawn and the tables that came back, in their order."""
    unreachable: Flags
    """For each unit, whether it was marked as one that cannot be contacted."""
    order: Integers
    """The respondents in random order, from which the c2 subsample is taken."""
    copied: pd.DataFrame
    """The columns that were asked for, by position, of the units that a planned wave may draw."""
    request: Request
    """What was asked for: the budget, the purpose, the `target` and the level `alpha`."""
    seed: int
    priors: Priors
    psi_from: PsiFrom
    expected: JsonObject
    """The design's description and predicted power."""
    versions: dict[str, str]
    """The versions of this package, of Python and of the main libraries at the draw."""
    created: str
    notes: tuple[str, ...] = ()
    design: Design | None = None
    """The design, with the region that the plan uses, until the plan is stored."""

    def __post_init__(self) -> None:
        """Make the arrays read-only."""
        super().__post_init__()
        for values in (self.unreachable, self.order):
            values.flags.writeable = False

    # The study

    @cached_property
    def study(self) -> Study:
        """The stage-one data of the primary outcome, or else of the first."""
        for study in self.studies:
            if self.request.importance in (study.model.outcome, study.column):
                return study
        return self.studies[0]

    @property
    def ids(self) -> Ids:
        """The units' names."""
        return self.study.ids

    @property
    def model(self) -> SelectionModel:
        """The formulas and the link that the test will use."""
        timing = self.study.sample.timing
        return self.study.model if timing is None else timing.model

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names. Each category of an unordered column is one."""
        return tuple(study.model.outcome for study in self.studies)

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        """The columns that the contacts' answers fill."""
        return tuple(dict.fromkeys(study.column for study in self.studies))

    @cached_property
    def clusters(self) -> Integers | None:
        """Each unit's cluster, if clusters are drawn whole."""
        return find_clusters(self.study.sample) if self.request.whole_clusters else None

    @property
    def choices(self) -> tuple[str, ...]:
        """What `auto_plan` chose, each with the option that overrides it."""
        return tuple(note for note in self.notes if as_note(note).kind == Kind.CHOICE)

    # The selection probabilities

    @cached_property
    def waves(self) -> tuple[Wave, ...]:
        """The waves drawn so far."""
        return tuple(item for item in self.log if isinstance(item, Wave))

    @property
    def region(self) -> Region | None:
        """The region that the test uses, after any enlargement. None for a graded plan."""
        return self.waves[-1].region

    @property
    def chance(self) -> Floats:
        """Each unit's probability of being selected by now, were it missing and reachable."""
        return self.waves[-1].probability

    @property
    def _selection_probability(self) -> Floats:
        """Each unit's probability of being selected by now, were it missing. 0 if unreachable."""
        return self.chance * ~self.unreachable

    @property
    def chances_vary(self) -> bool:
        """Whether the positive selection probabilities differ between units."""
        return bool(np.ptp(self.chance[self.chance > 0]) > 0)

    @property
    def recovery(self) -> Rule:
        """The rule that gives each of the study's units its rate."""
        return self.region or RecordedRule(
            ValuesByRow("chance", self.study.covariates, self.chance)
        )

    @property
    def rule(self) -> str:
        """The region in words, or that the plan is graded."""
        return str(self.recovery)

    def rule_at(self, wave: int) -> str:
        """Return the `rule` as it stood at this wave, counted from 1."""
        return str(self.waves[wave - 1].region or self.recovery)

    @property
    def c2(self) -> float:
        """The share of the region's respondents that the test uses, if every contact answers."""
        n_candidates = np.sum(self.study.sample.contactable & (self.chance > 0))
        r = self.n_recover / n_candidates
        c2, _ = theory.corollary_1(self.model.g, np.array([r]))
        return float(c2[0])

    # The contacts

    @cached_property
    def selected(self) -> Flags:
        """For each unit, whether it is a contact of any wave so far."""
        return self.selected_by(len(self.waves))

    def selected_by(self, wave: int) -> Flags:
        """Return, for each unit, whether it is a contact of this wave or an earlier one."""
        selected = np.any([drawn.selected for drawn in self.waves[:wave]], axis=0)
        selected.flags.writeable = False
        return selected

    @property
    def n_recover(self) -> int:
        """n*, the number of contacts in all the waves so far."""
        return int(self.selected.sum())

    @property
    def contacts(self) -> pd.DataFrame:
        """The latest wave's ids and the columns asked for, under the data's own index."""
        is_listed = self.waves[-1].selected
        ids = self.ids.values[is_listed].reset_index(drop=True)
        index = self.study.row_labels[is_listed]
        if index.name == self.ids.name:
            index = index.rename(None)
        return pd.concat([ids, self.extra], axis=1).set_axis(index)

    @property
    def extra(self) -> pd.DataFrame:
        """The latest contacts' columns that were asked for."""
        return self.copied.reindex(np.flatnonzero(self.waves[-1].selected)).reset_index(drop=True)

    @property
    def units(self) -> pd.DataFrame:
        """Every unit by id: its selection probability, and its part in the test.

        A respondent's probability is the one that it would have had if it had been missing.
        """
        is_compared = np.zeros(len(self.study), dtype=bool)
        is_compared[subsample_respondents(self.study, self.chance > 0, self.order, self.c2)] = True
        table: dict[str, object] = {
            "missing": self.study.sample.contactable,
            "probability": self._selection_probability,
            "selected": self.selected,
            "compared": is_compared,
        }
        if len(self.waves) > 1:
            table["wave"] = sum(number * wave.selected for number, wave in enumerate(self.waves, 1))
        return pd.DataFrame(table, index=pd.Index(self.ids.values))

    def favoured(self) -> pd.DataFrame:
        """Tabulate, by covariate, the missing units, the contacts and the selection probability."""
        missing = self.study.sample.contactable.astype(float)
        return tabulate_selection(
            self.study.sample.selection_frame, missing, self._selection_probability, self.selected
        )

    def plot(
        self, ax: "Axes | None" = None, *, x: str | None = None, y: str | None = None
    ) -> "Axes":
        """Plot the contacts among the other units, along `x` or over `x` and `y`."""
        missing = self.study.sample.contactable.astype(float)
        shown = self.selected.astype(float) if y is None else self._selection_probability
        paradata = self.study.sample.paradata_names  # The respondents have no place on their axes.
        covariates_by_importance = [
            name for name in self.favoured().index.unique(0) if name not in paradata
        ]
        frame = self.study.sample.selection_frame.drop(columns=paradata)
        return plot_rule(
            frame, missing, shown, self.recovery, covariates_by_importance, ax=ax, x=x, y=y
        )

    # The answers

    def record(
        self,
        answers: AnswerTables | None = None,
        *,
        statuses: Mapping[Any, str] | None = None,
    ) -> FollowUp:
        """Join the contacts' answers to the plan, and to any answers that it holds already.

        Parameters
        ----------
        answers : pandas.DataFrame, path, or list of them, optional
            The id and outcome columns, for the latest wave or for all, and optionally a `status`:
            "answered", "refused", "no contact", "ineligible" or "pending". A contact without a
            value or a status was not reached. A covariate that differs from the plan's is taken
            as corrected. A later table replaces what an earlier one said, and a column
            `to_withdraw` names what a row takes back. Left out, the plan's stored answers serve.
        statuses : dict, optional
            What your own codes in `status` mean, such as ``{"dead": "ineligible"}``. The plan
            remembers them.

        Returns
        -------
        FollowUp
            What `mnar_test`, `estimate`, `bounds`, `impute` and `update` take.
        """
        return record_answers(self, answers, statuses)

    def with_entry(self, entry: Entry) -> Self:
        """Return the plan with one more entry in its log, unless that entry changes nothing."""
        return self if entry.is_empty else replace(self, log=(*self.log, entry))

    @property
    def has_answers(self) -> bool:
        """Whether any answers are stored with the plan."""
        return len(self.log) > len(self.waves)

    @cached_property
    def state(self) -> Record:
        """The state of the fieldwork after the whole log."""
        return replay(self.log, self.studies)

    @cached_property
    def answers(self) -> Answers:
        """All the answers that are stored with the plan."""
        return self.state.to_answers()

    def answers_at(self, wave: int) -> Answers:
        """Return the answers as they stood before any came back from the wave after this one."""
        earlier_log = truncate_log(self.log, self.studies, wave)
        return replay(earlier_log, self.studies).to_answers()

    @cached_property
    def current_studies(self) -> tuple[Study, ...]:
        """The studies with the corrected covariates, and with those who proved respondents."""
        return self.answers.apply_to(self.studies)

    @property
    def codes(self) -> StudyCodes:
        """The missing codes, not-applicable codes and status mapping that have been declared."""
        return self.study.sample.codes.merge(self.state.codes)

    @property
    def history(self) -> pd.DataFrame:
        """Every draw, value, status, correction and withdrawal, in the order of their recording."""
        return tabulate_log(self.log, self.studies)

    # Files

    def save(self, path: FilePath, *, overwrite: bool = False) -> Path:
        """Write the plan as JSON. A crash leaves any earlier file whole.

        Even with `overwrite`, a file is not replaced if it holds answers or waves that this plan
        lacks. Two programs that save one file take turns.
        """
        target = Path(path).expanduser()
        with atomic.lock_file(target) if overwrite else nullcontext():
            log = plan_file.reconcile_with_file(target, self) if overwrite else self.log
            with atomic.replace_atomically(target, overwrite=overwrite, is_plan=True) as scratch:
                plan_file.write_plan(replace(self, log=log), scratch)
        return target

    def save_contacts(self, path: FilePath, *, overwrite: bool = False) -> Path:
        """Write the latest wave's contacts as CSV, with empty columns for status and outcomes.

        A list that has been filled in is never replaced, even with `overwrite`.
        """
        refuse_filled_in_sheet(Path(path).expanduser(), self.outcome_columns)
        sheet = make_blank_sheet(self.contacts, self.studies, self.waves[-1].selected)
        return atomic.write_bytes(path, encode_csv(sheet), overwrite=overwrite)

    # The printout

    @property
    def title(self) -> str:
        """The outcomes, the seed and the rule."""
        outcomes = format_list(self.outcome_columns)
        return f"Follow-up plan for {outcomes} (seed {self.seed}): {self.rule}"

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers of units, missing units, contacts and respondents compared."""
        units = self.units
        could_be_selected = units["missing"] & (units["probability"] > 0)
        counts = {
            "units": len(units),
            "missing": units["missing"].sum(),
            "missing with a chance of contact": could_be_selected.sum(),
            "contacts": self.n_recover,
        }
        if len(self.studies) == 1:
            counts["respondents compared"] = units["compared"].sum()
        if len(self.waves) > 1:
            counts["contacts in this wave"] = self.waves[-1].selected.sum()
        if self.clusters is not None:
            counts["clusters contacted"] = len(np.unique(self.clusters[self.selected]))
        return pd.Series(counts).to_frame("count")

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed.

        The first wave of a plan for several outcomes has a row for each, with its predictions.
        """
        if len(self.studies) == 1 or self.model.survival or len(self.waves) > 1:
            return self.to_frame()
        predictions = self.expected.get("outcomes", {})
        rows = {}
        for name, study in zip(self.outcomes, self.studies, strict=True):
            row: dict[str, object] = {
                "missing": study.missing.sum(),
                "contacts": np.sum(study.missing & self.selected),
            }
            for column, value in predictions.get(name, {}).items():
                row[column] = np.nan if value is None else value
            rows[name] = row
        return pd.DataFrame.from_dict(rows, orient="index")

    def conclusion(self) -> str:
        """Say whom to follow up and at what cost, and for a first wave what power is predicted."""
        sentences = [self._describe_latest_list(), *self._describe_cost()]
        if len(self.waves) > 1:
            sentences.append(
                "The plan holds the earlier waves and their answers, so keep this one."
            )
            return " ".join(sentences)

        if self.waves[-1].totals_ahead:
            sentences.append(
                "Record their answers, and next_wave() or the command next draws more."
            )
            if "power" in self.expected:
                sentences.append("The predicted figures are for all the waves.")
        if "in_words" in self.expected:
            sentences.append(self.expected["in_words"])
        elif "power" in self.expected:
            sentences.append(
                f"If all answer, the predicted power is {self.expected['power']:.2f}, against "
                f"{self.expected['random_power']:.2f} with random recovery."
            )
        if self.chances_vary:
            qualifier = " so far" if len(self.request.waves) > 1 else ""
            probabilities = self.chance[self.study.sample.contactable]
            sentences.append(describe_selection_table(self.favoured(), probabilities, qualifier))
        sentences.append("Keep the plan for the test, and store it as study data, which it holds.")
        return " ".join(sentences)

    def _describe_latest_list(self) -> str:
        """Return the sentence that says how many to follow up, and in which wave."""
        latest = self.waves[-1]
        number = len(self.waves)
        text = (
            f"Follow up the {latest.selected.sum():,} units in the list of contacts, and no others"
        )
        if number == 1 and not latest.totals_ahead:
            return f"{text}."
        was_planned = number == 1 or self.waves[-2].totals_ahead
        if was_planned:
            return f"{text}: this is wave {number} of {number + len(latest.totals_ahead)}."
        return f"{text}: this is wave {number}, which was not planned."

    def _describe_cost(self) -> list[str]:
        """Return a sentence on what the latest list costs, if the budget is a sum of money."""
        latest = self.waves[-1]
        if len(self.waves) == 1:
            if "cost" not in self.expected:
                return []
            qualifier = "" if latest.totals_ahead else " in all"
            return [f"They cost {self.expected['cost']:,.6g}{qualifier}."]
        cost = latest.spent - self.waves[-2].spent
        return [f"They cost {cost:,.6g}."] if self.request.budget.money and cost > 0 else []


def load_plan(path: FilePath) -> Plan:
    """Open a stored plan. No code in the file is run, and a changed file is refused.

    Parameters
    ----------
    path : str or path
        The file that `Plan.save` wrote.

    Returns
    -------
    Plan
        The plan, with its study.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> plan = bm.draw_plan(bm.Region({}), data, model=truth.model, c1=0.3, id="id", seed=1)
    >>> bm.load_plan(plan.save(folder / "plan.json")).contacts.equals(plan.contacts)
    True
    """
    return plan_file.read_plan(Path(path).expanduser(), Plan)
