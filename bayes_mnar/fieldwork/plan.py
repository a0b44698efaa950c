"""The plan: whom to follow up, with everything that the test will need."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.data.ids import Ids
from bayes_mnar.data.study import Study
from bayes_mnar.design import Design
from bayes_mnar.design.budget import ByRow
from bayes_mnar.design.graded.rule import RecordedRule
from bayes_mnar.design.performance import favoured, in_words
from bayes_mnar.design.request import Request
from bayes_mnar.display import Result
from bayes_mnar.errors import FileError, MnarError
from bayes_mnar.fieldwork import plan_file
from bayes_mnar.fieldwork.follow_up import FollowUp, respondents_used
from bayes_mnar.fieldwork.recovered import join
from bayes_mnar.files import atomic, csv_bytes, read_table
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
    """A study's record of its follow-up. It holds the study's data: guard it as you guard them.

    `auto_plan`, `draw_plan` and `load_plan` make one.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> plan = bm.draw_plan(bm.Region({}), data, model=truth.model, c1=0.3, id="id", seed=1)
    >>> plan.n_recover, list(plan.contacts)
    (68, ['id'])
    """

    study: Study
    region: Region | None
    """The region that the test uses, after any enlargement. None for a graded plan."""
    chance: Floats
    """Each unit's probability of being selected, were it missing and reachable."""
    selected: Flags
    unreachable: Flags
    order: Integers
    """The respondents in random order, from which the c2 subsample is taken."""
    extra: pd.DataFrame
    """The contacts' columns that were asked for."""
    request: Request
    """What was asked for: the budget, the purpose, the `target` and the level `alpha`."""
    seed: int
    priors: Priors
    psi_from: PsiFrom
    expected: dict[str, Any]
    """The design's description and predicted power."""
    versions: dict[str, str]
    created: str
    notes: tuple[str, ...] = ()
    design: Design | None = None
    """The design, with the region that the plan uses, until the plan is stored."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for values in (self.chance, self.selected, self.unreachable, self.order):
            values.flags.writeable = False

    @property
    def ids(self) -> Ids:
        """The units' names."""
        return self.study.ids

    @property
    def model(self) -> SelectionModel:
        """The formulas and the link that the test will use."""
        return self.study.model

    @property
    def recovery(self) -> Rule:
        """The rule that gives each of the study's units its rate."""
        return self.region or RecordedRule(ByRow("chance", self.study.covariates, self.chance))

    @property
    def chances_vary(self) -> bool:
        """Whether the units that have a chance of contact differ in it."""
        return bool(np.ptp(self.chance[self.chance > 0]) > 0)

    @property
    def rule(self) -> str:
        """The region in words, or that the plan is graded."""
        return str(self.recovery)

    @property
    def choices(self) -> tuple[str, ...]:
        """What `auto_plan` chose, each with the option that overrides it."""
        return tuple(note for note in self.notes if as_note(note).kind == Kind.CHOICE)

    @property
    def n_recover(self) -> int:
        """n*, the number of contacts."""
        return int(self.selected.sum())

    @property
    def c2(self) -> float:
        """The share of the region's respondents that the test uses, if every contact answers."""
        r = self.n_recover / np.sum(self.study.sample.contactable & (self.chance > 0))
        return float(theory.corollary_1(self.model.g, np.array([r]))[0][0])

    @property
    def contacts(self) -> pd.DataFrame:
        """Whom to follow up: their ids and the columns asked for, under the data's own index."""
        ids = self.ids.values[self.selected].reset_index(drop=True)
        labels = self.study.labels[self.selected]
        index = labels.rename(None) if labels.name == self.ids.name else labels
        return pd.concat([ids, self.extra], axis=1).set_axis(index)

    @property
    def units(self) -> pd.DataFrame:
        """Every unit by id: its selection probability, and its part in the test.

        A respondent's probability is the one that it would have had if it had been missing.
        """
        compared = np.zeros(len(self.study), dtype=bool)
        compared[respondents_used(self.study, self.chance > 0, self.order, self.c2)] = True
        table = {
            "missing": self.study.missing,
            "probability": self.chance * ~self.unreachable,
            "selected": self.selected,
            "compared": compared,
        }
        return pd.DataFrame(table, index=pd.Index(self.ids.values))

    def record(self, answers: pd.DataFrame | pd.Series) -> FollowUp:
        """Join the contacts' answers to the plan.

        Parameters
        ----------
        answers : pandas.DataFrame
            The id and outcome columns. A contact without a row or a value did not answer. A
            covariate that differs from the plan's is taken as corrected.

        Returns
        -------
        FollowUp
            What `mnar_test`, `estimate`, `bounds`, `impute` and `update` take.
        """
        return join(self, answers)

    def favoured(self) -> pd.DataFrame:
        """By covariate: the missing units, the contacts drawn, and the chance of contact."""
        return favoured(*self._population(), self.selected)

    def _population(self) -> tuple[pd.DataFrame, Floats, Floats]:
        return self.study.frame, self.study.missing.astype(float), self.chance * ~self.unreachable

    def plot(
        self, ax: "Axes | None" = None, *, x: str | None = None, y: str | None = None
    ) -> "Axes":
        """The contacts among the other units, along `x` or over `x` and `y`."""
        frame, missing, chance = self._population()
        shown = self.selected.astype(float) if y is None else chance
        order = list(self.favoured().index.unique(0))
        return plot_rule(frame, missing, shown, self.recovery, order, ax, x, y)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the plan as JSON. A crash leaves any earlier file whole."""
        with atomic.replacing(path, overwrite) as scratch:
            plan_file.write(self, scratch)
        return Path(path).expanduser()

    def save_contacts(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the contacts as CSV, with an empty outcome column to be filled in.

        A list that has been filled in is never replaced, even with `overwrite`.
        """
        refuse_filled_in(Path(path).expanduser(), self.model.outcome)
        sheet = self.contacts
        sheet[self.model.outcome] = np.nan
        return atomic.write_bytes(path, csv_bytes(sheet), overwrite)

    @property
    def title(self) -> str:
        return f"Follow-up plan for {self.model.outcome!r} (seed {self.seed}): {self.rule}"

    def to_frame(self) -> pd.DataFrame:
        units = self.units
        counts = {
            "units": len(units),
            "missing": units["missing"].sum(),
            "missing with a chance of contact": (
                units["missing"] & (units["probability"] > 0)
            ).sum(),
            "contacts": self.n_recover,
            "respondents compared": units["compared"].sum(),
        }
        return pd.Series(counts).to_frame("count")

    def conclusion(self) -> str:
        text = f"Follow up the {self.n_recover:,} units in the list of contacts, and no others."
        if "cost" in self.expected:
            text += f" They cost {self.expected['cost']:,.6g} in all."
        if "in_words" in self.expected:
            text += f" {self.expected['in_words']}"
        elif "power" in self.expected:
            text += (
                f" If all answer, the predicted power is {self.expected['power']:.2f}, against "
                f"{self.expected['random_power']:.2f} with random recovery."
            )
        if self.chances_vary:
            text += f" {in_words(self.favoured())}"
        return f"{text} Keep the plan for the test. It holds study data, so store it as such."


def refuse_filled_in(path: Path, outcome: str) -> None:
    """Stop if `path` is a list of contacts with answers, which may be their only copy."""
    if not (path.is_file() and path.stat().st_size):
        return
    try:
        answers = read_table(path, text=[outcome]).frame[outcome]
    except MnarError as error:
        raise FileError(
            f"{path} was left as it is, because it is not an empty list of contacts for "
            f"{outcome!r} and may hold answers. Move it, or write the new list elsewhere."
        ) from error
    if count := int(answers.fillna("").str.strip().ne("").sum()):
        raise FileError(
            f"{path} has {outcome!r} filled in for {count:,} of its rows, and was left as it is. "
            "Keep it with its plan, and write the new one elsewhere."
        )


def load_plan(path: str | os.PathLike[str]) -> Plan:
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
    return plan_file.read(Path(path).expanduser(), Plan)
