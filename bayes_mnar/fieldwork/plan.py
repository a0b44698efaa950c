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
from bayes_mnar.display import Result, format_number, narrow_table, split_sentences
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

_COUNT_LABELS = {"missing with a chance of contact": "missing that could be drawn"}
"""The rows of `Plan.to_frame` that are printed under another label."""
_PREDICTION_LABELS = {"se": "standard error", "random se": "standard error, random"}
"""The same for the predictions that are stored for each outcome."""


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
    """The contacts of a follow-up, and the record of its waves and answers.

    `auto_plan`, `draw_plan`, `load_plan` and `FollowUp.next_wave` make one. A plan is never changed
    in place. It holds the study's data, so protect its file as you do the data.

    Attributes
    ----------
    contacts : pandas.DataFrame
        The ids and copied columns of the latest wave's contacts.
    n_recover : int
        The number of contacts in all the waves so far.
    units : pandas.DataFrame
        Every unit's selection probability and role in the test.
    outcomes : tuple of str
        The names of the outcomes.
    model : SelectionModel
        The model of the primary outcome, or else of the first.
    region : Region or None
        The region after any enlargement, or None for a graded design.
    c2 : float
        The share of the region's respondents that the test uses, if every contact answers.
    waves : tuple
        The waves drawn so far.
    history : pandas.DataFrame
        Every draw, value, status, correction and withdrawal.
    expected : dict
        The design's predictions, if they apply to this draw. ``power`` is the predicted power over
        all the waves and outcomes, with ``power_interval`` and the ``random_power`` of a simple
        random sample. A design for an estimate adds its ``target``, the standard errors ``se`` and
        ``random_se``, and the ``margin`` of error with its ``margin_range``. With waves,
        ``contacts`` is the expected number if they stop as planned. With several outcomes,
        ``outcomes`` has each one's figures. With a budget in money, ``cost`` is the first wave's.
    choices : tuple of str
        What `auto_plan` chose, each with the option that overrides it.
    design : Design or None
        The design that was drawn from. It is not saved, so a loaded plan has None.
    request : Request
        The budget and the other options of the design.
    priors : dict
        The priors that were stated for the fit.
    seed : int
        The seed of the draw.
    versions : dict
        The versions of this package, of Python and of the main libraries at the draw.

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
        """The units' ids."""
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
        """Every unit by id, with its selection probability and its role in the test.

        The columns are ``missing``, ``probability``, ``selected`` (a contact), ``compared`` (a
        respondent whom the test uses), and after a further wave ``wave``, which is 0 for a unit
        that was not drawn. A respondent's probability is the one that it would have had if it had
        been missing. An unreachable unit's is 0.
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
        """Add the contacts' answers to those that the plan holds, and return the follow-up.

        The plan itself is not changed: save the follow-up to keep the answers. The recovered values
        are checked for missing codes, typing errors and other units of measurement. These checks
        only warn, and change no value.

        Parameters
        ----------
        answers : pandas.DataFrame, path, or list of them, optional
            The id and outcome columns, for the latest wave or for all waves, with an optional
            column ``status`` (``contact_status`` if the study has a ``status`` of its own). A
            column such as ``disposition`` is used if every cell of it is a status. A table may also
            be the whole study's file with the recovered values filled in, or hold only late
            answers, statuses, covariates or withdrawals. Every column is recorded, for
            `FollowUp.with_outcomes`. The default is to use the stored answers alone.
        statuses : dict, optional
            The status that each of your own codes means, such as ``{"dead": "ineligible"}``. The
            plan remembers them.

        Returns
        -------
        FollowUp
            What `mnar_test`, `estimate`, `bounds`, `impute` and `update` take.

        Raises
        ------
        DataError
            If an id is unknown or has two different values, or the rows belong to another plan.

        Notes
        -----
        A contact with an outcome has answered. One with no outcome and no status counts as "no
        contact". The statuses are:

        "answered" (or "complete", "partial", "interview")
            The unit's values are used.
        "refused" (or "refusal", "break-off")
            The unit is known to be eligible, and did not answer. If any contacts are ineligible,
            give refusals this status, and also unreached contacts who are known to be eligible.
        "no contact" (or "non-contact", "not reached") and "unknown eligibility"
            The unit did not answer, and may be ineligible. The two differ only in response rates.
        "ineligible" (or "not eligible", "out of scope", "screened out")
            The unit is outside the population of every outcome. A not-applicable code means this.
        "pending"
            The unit counts as not reached, and the results are marked as provisional. If it has
            given some outcomes, it counts as having answered, with a warning.
        "respondent"
            The unit answered before the first wave went out, and joins stage one.

        An answer from a unit that was not drawn is stored, and is analysed only if a later wave
        draws that unit. An outcome that was known at stage one is never replaced. A covariate that
        differs from the plan's is taken as a correction, and the selection probabilities stay as
        they were drawn. A status of "refused", "no contact" or "pending" from before a unit was
        drawn describes an earlier attempt, and does not count for its wave.

        A later table replaces an earlier value, status or covariate. An empty cell removes nothing,
        and nor does "refused" after an answer. To withdraw an entry, name it in a column
        ``to_withdraw``: a column's name, ``status``, a list such as ``y, status``, or ``all``. The
        word ``codes`` there withdraws the missing codes that were declared after the draw. The
        answers that were taken for those codes must then be recorded again. To undo a covariate's
        correction, withdraw it or record the plan's value. Recording the latest table again adds
        nothing, but an older table restores its values, with a warning.

        The missing codes, not-applicable codes and statuses that were declared for the study, or
        for any answers, apply to every later table. A newly declared code also withdraws the stored
        answers and corrections that equal it, with a warning.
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
        """Every draw, value, status, correction and withdrawal, in the order of their recording.

        The columns are ``entry`` (the number of the wave or table in the log), ``time``, ``id``,
        ``event`` ("drawn", "recorded", "corrected" or "withdrawn"), ``column`` and ``value``.
        """
        return tabulate_log(self.log, self.studies)

    # Files

    def save(self, path: FilePath, *, overwrite: bool = False) -> Path:
        """Write the plan as JSON. A crash leaves any earlier file intact.

        Parameters
        ----------
        path : str or path
            The file. Two programs that save the same file take turns.
        overwrite : bool, default False
            Whether to replace an existing file. Even then, a file with answers or waves that this
            plan lacks is refused: open it with `load_plan`, and record the new answers there. A
            file with one wave and no answers may be replaced by any plan. A sheet that has only
            grown may be recorded against the original plan again, and is appended to the file.

        Returns
        -------
        pathlib.Path
            The file that was written.
        """
        target = Path(path).expanduser()
        with atomic.lock_file(target) if overwrite else nullcontext():
            log = plan_file.reconcile_with_file(target, self) if overwrite else self.log
            with atomic.replace_atomically(target, overwrite=overwrite, is_plan=True) as scratch:
                plan_file.write_plan(replace(self, log=log), scratch)
        return target

    def save_contacts(self, path: FilePath, *, overwrite: bool = False) -> Path:
        """Write the latest wave's contacts as CSV, with empty columns for status and outcomes.

        If contacts lack different outcomes, the column ``outcomes_wanted`` lists each one's. In a
        tracing study, a column ending in ``_at_loss`` gives the last visit. Text that a spreadsheet
        would run as a formula gets a leading apostrophe, which `read_data` removes.

        Parameters
        ----------
        path : str or path
            The file, which is written as UTF-8 with a byte-order mark, for Excel.
        overwrite : bool, default False
            Whether to replace an existing file. A list that has been filled in is never replaced.

        Returns
        -------
        pathlib.Path
            The file that was written.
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
        """Return the numbers of units, missing units, contacts and respondents compared.

        The one column is ``count``. The rows are ``units``, ``missing`` (the nonrespondents),
        ``missing with a chance of contact`` (those with a positive selection probability) and
        ``contacts``. Where they apply, there are also ``respondents compared`` (those whom the test
        uses), ``contacts in this wave`` and ``clusters contacted``.
        """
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
            return self.to_frame().rename(index=_COUNT_LABELS)
        predictions = self.expected.get("outcomes", {})
        rows = {}
        for name, study in zip(self.outcomes, self.studies, strict=True):
            row: dict[str, object] = {
                "missing values": study.missing.sum(),
                "contacts": np.sum(study.missing & self.selected),
            }
            for column, value in predictions.get(name, {}).items():
                row[column] = np.inf if value is None else value  # JSON has no infinity.
            rows[name] = row
        table = pd.DataFrame.from_dict(rows, orient="index")
        if "importance" in table and table["importance"].nunique() == 1:
            table = table.drop(columns="importance")
        table = table.rename(columns=_PREDICTION_LABELS)
        return narrow_table(table, ["importance", _PREDICTION_LABELS["random se"]])

    def conclusion(self) -> str:
        """Say whom to follow up and at what cost, and for a first wave what power is predicted."""
        sentences = [self._describe_latest_list(), *self._describe_cost()]
        if len(self.waves) > 1:
            return " ".join([*sentences, *self._describe_next_step()])

        if "in_words" in self.expected:
            sentences.append(self.expected["in_words"])
        else:
            sentences += self._describe_stored_figures()
        sentences += self._describe_next_step()
        if self.chances_vary:
            qualifier = " so far" if len(self.request.waves) > 1 else ""
            probabilities = self.chance[self.study.sample.contactable]
            sentences.append(describe_selection_table(self.favoured(), probabilities, qualifier))
        sentences.append(
            "Keep the plan for the analysis, and protect it as you do the study's data, which it "
            "contains."
        )
        return " ".join(sentences)

    def _list_key_sentences(self) -> list[str]:
        """Give the main prediction and the next step, and say where any choices are listed."""
        if len(self.waves) > 1:
            return self._describe_next_step()
        sentences = [*self._list_key_predictions(), *self._describe_next_step()]
        if self.choices:
            sentences.append("Some choices were made for you: details() lists them.")
        return sentences

    def _list_key_predictions(self) -> list[str]:
        """Return the predicted power or precision, whichever the plan is for.

        They come from `expected`, since a plan that was loaded from a file has no design.
        """
        if "key_sentences" in self.expected:
            return list(self.expected["key_sentences"])
        if self.model.survival and "in_words" in self.expected:
            return split_sentences(self.expected["in_words"])
        return self._describe_stored_figures()

    def _describe_stored_figures(self) -> list[str]:
        """Put the main prediction into words, for a file that does not hold such a sentence."""
        expected = self.expected
        sentences = []
        if "power" in expected and expected.get("purpose") != "estimate":
            sentences.append(
                f"The predicted power is {expected['power']:.2f}, against "
                f"{expected['random_power']:.2f} with random recovery."
            )
        if "se" in expected:
            se = format_number(expected["se"], digits=3)
            sentences.append(f"The predicted standard error of {expected['target']} is {se}.")
        return sentences

    def _describe_next_step(self) -> list[str]:
        """Say what to do with a plan in waves."""
        sentences = []
        if len(self.waves) > 1:
            sentences.append("This plan replaces the last: it holds the earlier answers too.")
        if not self.waves[-1].totals_ahead:
            return sentences
        if len(self.waves) == 1 and "power" in self.expected:
            sentences.append("The predictions are for all the waves together.")
        next_step = (
            "Once this wave's answers are in, mnar_test() advises whether to stop, and next_wave() "
            "continues."
        )
        return [*sentences, next_step]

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
    """Open a saved plan, with any answers that it holds.

    No code in the file is run. Plans from every earlier release can be opened.

    Parameters
    ----------
    path : str or path
        The file that `Plan.save` or `FollowUp.save` wrote.

    Returns
    -------
    Plan
        The plan, with its study. If it holds answers, ``plan.record()`` gives the follow-up.

    Raises
    ------
    FileError
        If the file was edited or damaged after it was saved, or comes from a newer release.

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
