"""Any order of recording, correcting, withdrawing, drawing and saving, against a dictionary."""

import copy
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from fieldwork_support import draw_random_plan, generate_study
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import bayes_mnar as bm
from bayes_mnar.errors import FileError
from bayes_mnar.files.dispositions import Status

DATA, _ = generate_study(size=50)
MISSING = DATA.index[DATA["y"].isna()].tolist()
ATTEMPTS = ("refused", "no contact", "pending")
units = st.sampled_from(MISSING[:8])
values = st.sampled_from([41.0, 52.5, 63.0])


class Fieldwork(RuleBasedStateMachine):
    """The model maps (unit, column) to its cell, and "waves" to the list of each wave's units."""

    folder: Path
    first_plan = None

    @initialize()
    def start(self):
        self.plan = self.first_plan
        self.model = {"waves": [self.plan.contacts["id"].tolist()]}
        self.path = Path(tempfile.mkdtemp(dir=self.folder)) / "plan.json"
        self.record_value(self.model["waves"][0][0], 50.0)
        self.copies = [(self.first_plan, {"waves": list(self.model["waves"])})]
        self.stored = copy.deepcopy(self.model)
        self.plan.save(self.path)

    def _record(self, unit, **cells):
        history = self.plan.history
        self.plan = self.plan.record(pd.DataFrame({"id": [unit], **cells})).stored_plan()
        assert self.plan.history.head(len(history)).values.tolist() == history.values.tolist()

    @rule(unit=units, value=values)
    def record_value(self, unit, value):
        self._record(unit, y=value)
        self.model[unit, "y"], self.model[unit, "status"] = value, "answered"

    @rule(unit=units, word=st.sampled_from([*ATTEMPTS, "ineligible"]))
    def record_status(self, unit, word):
        self._record(unit, status=word)
        has_answered = (unit, "y") in self.model and word != "ineligible"
        self.model[unit, "status"] = "answered" if has_answered else word

    @rule(position=st.integers(0, 2), word=st.sampled_from(ATTEMPTS))
    def hear_from_the_latest_wave(self, position, word):
        self.record_status(self.model["waves"][-1][position], word)

    @rule(position=st.integers(0, 2), age=st.sampled_from([None, 30.0, 31.0]))
    def correct_in_the_answers(self, position, age):
        unit = self.model["waves"][0][position]
        self._record(unit, age=age or DATA["age"][unit])
        self.model.pop((unit, "age"), None)
        self.model |= {(unit, "age"): age} if age else {}

    @rule(unit=st.integers(0, 49))
    def correct_in_the_study_s_table(self, unit):
        data = DATA.assign(age=self._ages(self.model | {(unit, "age"): 33.0}))
        self.plan = self.plan.record().with_data(data).stored_plan()
        self.model[unit, "age"] = 33.0

    @rule(data=st.data())
    def withdraw(self, data):
        cells = [key for key in self.model if key != "waves"] or [(MISSING[0], "y")]
        unit, column = data.draw(st.sampled_from(cells))
        self._record(unit, to_withdraw=column)
        had_cell = self.model.pop((unit, column), None) is not None
        if column == "status" and (unit, "y") in self.model:
            self.model[unit, "status"] = "answered"
        if column == "y" and had_cell and self.model[unit, "status"] == "answered":
            del self.model[unit, "status"]

    def _has_come_back(self):
        statuses = [self.model.get((unit, "status")) for unit in self.model["waves"][-1]]
        return "refused" in statuses or "no contact" in statuses

    @precondition(lambda self: self._has_come_back() and len(self.model["waves"]) < 4)
    @rule()
    def draw(self):
        self.plan = self.plan.record().next_wave(3)
        drawn = self.plan.contacts["id"].tolist()
        assert not set(drawn) & {unit for wave in self.model["waves"] for unit in wave}
        self.model["waves"].append(drawn)
        for unit in drawn:
            if self.model.get((unit, "status")) in ATTEMPTS:
                del self.model[unit, "status"]

    @rule()
    def keep_a_copy(self):
        self.copies.append((self.plan, copy.deepcopy(self.model)))

    @rule(data=st.data())
    def go_on_from_a_stale_copy(self, data):
        plan, model = data.draw(st.sampled_from(self.copies[1:] or [(self.plan, self.model)]))
        self.plan, self.model = plan, copy.deepcopy(model)

    @rule()
    def load(self):
        self.plan, self.model = bm.load_plan(self.path), copy.deepcopy(self.stored)

    @rule()
    def save(self):
        self._save(self.plan, self.model)

    @rule(data=st.data())
    def save_a_stale_copy(self, data):
        self._save(*data.draw(st.sampled_from(self.copies)))

    def _save(self, plan, model):
        content, history = self.path.read_bytes(), self._history(bm.load_plan(self.path))
        is_prefix = self._history(plan)[: len(history)] == history
        try:
            plan.save(self.path, overwrite=True)
        except FileError:
            assert not is_prefix and self.path.read_bytes() == content
            return
        saved = bm.load_plan(self.path)
        assert self._history(saved)[: len(history)] == history
        if not is_prefix:  # Then it must know all that the file had settled.
            settled = {
                key: cell
                for key, cell in self.stored.items()
                if key != "waves" and cell not in ATTEMPTS
            }
            assert settled.items() <= model.items()
        self._check(saved, model)
        self.stored = copy.deepcopy(model)

    @staticmethod
    def _history(plan):
        return plan.history.drop(columns="time").values.tolist()

    @staticmethod
    def _ages(model):
        return [model.get((unit, "age"), age) for unit, age in DATA["age"].items()]

    def _check(self, plan, model):
        assert [np.flatnonzero(wave.selected).tolist() for wave in plan.waves] == model["waves"]
        assert plan.current_studies[0].frame["age"].tolist() == self._ages(model)
        for unit in MISSING:
            status = model.get((unit, "status"), "unstated")
            value = np.nan if status == "ineligible" else model.get((unit, "y"), np.nan)
            assert Status(plan.answers.statuses[unit]).word == status
            np.testing.assert_equal(plan.answers.values[0, unit], value)

    @invariant()
    def agrees_with_the_model(self):
        self._check(self.plan, self.model)


@pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
@pytest.mark.parametrize("n_examples", [12, pytest.param(150, marks=pytest.mark.slow)])
def test_the_record_agrees_with_a_dictionary(tmp_path, n_examples):
    Fieldwork.folder, Fieldwork.first_plan = tmp_path, draw_random_plan(DATA, n_recover=3)
    # The checks of the recovered values only warn, and would take most of the time.
    with mock.patch("bayes_mnar.fieldwork.recording.check_answers", return_value=()):
        limits = settings(max_examples=n_examples, stateful_step_count=25)
        run_state_machine_as_test(Fieldwork, settings=limits)
