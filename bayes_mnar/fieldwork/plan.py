"""The plan that users hold: recording its answers, and opening a stored one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bayes_mnar.fieldwork import plan_file
from bayes_mnar.fieldwork.drawn import DrawnPlan
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.recovered import AnswerTables, join


class Plan(DrawnPlan):
    """A study's record of its follow-up. It holds the study's data: guard it as you guard them.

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
        return join(self, answers, statuses)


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
