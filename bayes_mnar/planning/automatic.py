"""`auto_plan`: the recommended route from a study's table to its plan, in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_mnar.bayes import fit_study
from bayes_mnar.checks.guards import fit_of_w, mended
from bayes_mnar.checks.lack_of_fit import LEVEL
from bayes_mnar.data.family_choice import FamilyNote
from bayes_mnar.data.study import Study, read_study
from bayes_mnar.design import Design, robust_design
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.problem import affordable_draws
from bayes_mnar.errors import ModelError
from bayes_mnar.fieldwork.drawing import drawn_plan
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.frames import as_pandas
from bayes_mnar.limits import NO_FLOOR
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.survey import Survey
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.workers import resolve_seed

MODEL: dict[str, Any] = {"family": "auto", "gaps": "keep"}
SHAPE, PURPOSE = "graded", "both"
DRAWS = 500
_CHAINS = 4
_ROUNDS = 3
_PURPOSES = {"both": "the test and the estimate", "test": "the test", "estimate": "the estimate"}


def auto_plan(
    data: pd.DataFrame,
    formula: str | SelectionModel,
    *,
    id: str | None = None,
    n_recover: int | None = None,
    c1: float | None = None,
    seed: int | None = None,
    family: str | None = None,
    missingness: str | None = None,
    gaps: str | None = None,
    survey: Survey | None = None,
    priors: Mapping[str, Any] | None = None,
    purpose: str = PURPOSE,
    target: str | None = None,
    answer_rate: Any = None,
    money: float | None = None,
    cost: Any = None,
    floor: float = NO_FLOOR,
    columns: Sequence[str] = (),
    unreachable: Any = None,
    alpha: float = 0.05,
    progress: bool | None = None,
) -> Plan:
    """Go from a study's table to a list of contacts by the recommended route.

    It chooses the outcome's family, keeps rows with gaps in covariates, mends the model of who is
    missing, and draws a graded design that serves both the test and the estimate. The plan lists
    each choice in `choices`, with the option that overrides it.

    Parameters
    ----------
    data : pandas.DataFrame
        The study, with the outcome blank where it is missing.
    formula : str or SelectionModel
        The outcome and its covariates, such as ``"cost ~ age + arm"``. A model keeps its family
        and its handling of gaps.
    id : str, optional
        The column that names the units. The default is the index.
    n_recover, c1 : int or float, optional
        The budget: a number of contacts, or their share of the missing units.
    seed : int, optional
        Fixes the fit and the list of contacts.
    family, missingness, gaps, survey : optional
        As in `SelectionModel`. What is given here is not chosen.
    priors : dict, optional
        As in `fit`.
    purpose : {"both", "test", "estimate"}, default "both"
        What the follow-up is for.
    target, answer_rate, money, cost, floor, alpha, progress : optional
        As in `robust_design`.
    columns, unreachable : optional
        As in `draw_plan`.

    Returns
    -------
    Plan
        The `contacts`, with all that `mnar_test` and `estimate` will need.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> data, _ = bm.load_scenario("example1").generate(seed=1)
    >>> plan = bm.auto_plan(data, "y ~ x", id="id", n_recover=100, seed=1)
    >>> len(plan.contacts), plan.model.family
    (100, 'normal')
    """
    data, seed = as_pandas(data), resolve_seed(seed)
    given: dict[str, Any] = {
        "family": family,
        "missingness": missingness,
        "gaps": gaps,
        "survey": survey,
    }
    given = {name: value for name, value in given.items() if value is not None}
    if isinstance(formula, SelectionModel):
        model = formula.replace(**given)
    elif isinstance(formula, str):
        model = SelectionModel(formula, **(MODEL | given))
    else:
        raise ModelError("The data come first, and then the formula: auto_plan(data, 'y ~ x').")
    if money is None and cost is None:
        Budget.of(c1, n_recover)
    study, choices = prepared(model, data, id, mend=missingness is None)
    sampling = sampling_for_a_design(study)
    posterior = fit_study(study, priors=priors, seed=seed, progress=progress, **sampling)
    design = robust_design(
        posterior, c1, n_recover=n_recover, shape=SHAPE, purpose=purpose, target=target,
        answer_rate=answer_rate, money=money, cost=cost, floor=floor, alpha=alpha,
        progress=progress,
    )  # fmt: skip
    choices.append(design_choice(design))
    plan = drawn_plan(design, design.budget, study, data, seed, columns, unreachable)
    return with_choices(plan, choices)


def prepared(
    model: SelectionModel,
    data: pd.DataFrame,
    id: str | None,
    mend: bool,
    drop_incomplete: bool = False,
) -> tuple[Study, list[str]]:
    """The study with any terms that w lacks, and a sentence for each choice about its model."""
    if not model.g.is_logit:
        raise ModelError(
            f"The automatic route draws a graded design, which needs the logit link, not "
            f"{model.link}. Leave the link out, or plan a region with fit and robust_design."
        )
    study = read_study(model, data, drop_incomplete, named=True, id=id)
    added: list[str] = []
    chosen = [note for note in study.choices if isinstance(note, FamilyNote)]
    reason = chosen[0].reason if chosen else "it was given"
    study = replace(study, choices=tuple(note for note in study.choices if note not in chosen))
    for _ in range(_ROUNDS * mend):
        if (fit := fit_of_w(study)).pvalue >= LEVEL or not fit.proposed:
            break
        study, added = mended(study), [*added, *fit.proposed]
    gaps = "Rows with gaps in covariates are kept" if model.gaps == "keep" else "Gaps are not kept"
    terms = f"gained {' + '.join(added)}, to fit the data" if added else "is as given"
    terms = "fits the data as it is" if mend and not added and fit.pvalue >= LEVEL else terms
    return study, [
        f"The family is {study.model.family}, because {reason}. Override: family= (--family).",
        f"{gaps}. Override: gaps= (--gaps).",
        f"The model of who is missing {terms}. Override: missingness= (--missingness).",
    ]


def sampling_for_a_design(study: Study) -> dict[str, Any]:
    """The options of a fit that serves a design alone: no draws that it would drop, and no NUTS."""
    count = min(DRAWS, affordable_draws(len(study)))
    return {"draws": count // _CHAINS, "chains": _CHAINS, "method": "laplace"}


def design_choice(design: Design) -> str:
    """The sentence on what the design is for."""
    what = _PURPOSES[design.purpose] + (f" of {design.target}" if design.purpose != "test" else "")
    shape = "graded" if design.shape == "graded" else "a region"
    return f"The design is {shape}, for {what}. Override: purpose=, target= (--purpose, --target)."


def with_choices(plan: Plan, choices: Sequence[str]) -> Plan:
    """The plan with a record of what was chosen for the user."""
    return replace(plan, notes=(*plan.notes, *(Note(text, Kind.CHOICE) for text in choices)))
