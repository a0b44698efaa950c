"""`auto_plan`: the recommended route from a study's table to its plan, in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from bayes_mnar.bayes import fit_study
from bayes_mnar.checks.guards import fit_of_w, mended
from bayes_mnar.checks.lack_of_fit import LEVEL
from bayes_mnar.data.family_choice import FamilyNote
from bayes_mnar.data.study import Study, read_study
from bayes_mnar.design import Design, robust_design
from bayes_mnar.design.designer import search_for
from bayes_mnar.design.objective import Criterion
from bayes_mnar.design.problem import affordable_draws
from bayes_mnar.design.request import Purpose, Request
from bayes_mnar.errors import ModelError
from bayes_mnar.fieldwork.drawing import drawn_plan
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.frames import as_pandas
from bayes_mnar.model.priors import EMPIRICAL, Priors, PsiFrom, is_empirical, read_priors
from bayes_mnar.model.region import Shape
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.survey import Survey
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.workers import resolve_seed
from bayes_mnar.sources.varying import varying_psi

MODEL: dict[str, Any] = {"family": "auto", "gaps": "keep"}
DRAWS = 500
_CHAINS, _LEAST_DRAWS, _FEW_NODES = 4, 100, 6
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
    purpose: Purpose | None = None,
    target: str | None = None,
    answer_rate: Any = None,
    money: float | None = None,
    cost: Any = None,
    floor: float | None = None,
    columns: Sequence[str] = (),
    unreachable: Any = None,
    alpha: float = 0.05,
    se_tolerance: float | None = None,
    shape: Shape = "graded",
    algorithm: Literal[1, 2] = 1,
    criterion: Criterion | None = None,
    covariates: Sequence[str] | None = None,
    psi_from: PsiFrom = "follow-up",
    psi_varies: float | None = None,
    drop_incomplete: bool = False,
    progress: bool | None = None,
) -> Plan:
    """Go from a study's table to a list of contacts by the recommended route.

    It chooses the outcome's family, keeps rows with gaps in covariates, and adds terms to the
    missingness model where it lacks fit. It plans under the empirical prior on psi, and draws the
    graded design that makes the estimate most precise: on real missingness no other had more
    power. The plan lists each choice in `choices`, with the option that overrides it.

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
    priors, psi_from, drop_incomplete : optional
        As in `fit`, but psi has the empirical prior unless it is given another.
    psi_varies : float, optional
        Doubt that psi is the same for all units: its relative spread, as in `varying_psi`.
    purpose : {"both", "test", "estimate"}, optional
        What the follow-up is for. The default is the estimate. With your own prior on psi, or
        an option that concerns the test's objective, it is both. For a region it is the test.
    shape : {"graded", "cuboid"}, default "graded"
        A chance of contact for each unit, or the paper's region.
    se_tolerance, algorithm, criterion, covariates : optional
        As in `robust_design`.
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
        chosen = {"family": MODEL["family"]} if drop_incomplete else MODEL
        model = SelectionModel(formula, **(chosen | given))
    else:
        raise ModelError("The data come first, and then the formula: auto_plan(data, 'y ~ x').")
    asked: dict[str, Any] = {"c1": c1, "n_recover": n_recover, "money": money, "cost": cost}
    asked |= {"answer_rate": answer_rate, "floor": floor, "alpha": alpha, "target": target}
    priors, of_test = with_prior_on_psi(priors), (se_tolerance, criterion, algorithm == 2 or None)
    asked |= {"purpose": purpose or purpose_for(shape, priors, *of_test)}
    asked |= {"se_tolerance": se_tolerance}
    search_for(Request.of(None, **asked), shape, covariates)  # Refuse before the slow steps.
    study, choices = prepared(model, data, id, missingness is None, drop_incomplete)
    source = fitted_for_a_design(study, priors, psi_from, psi_varies, seed, progress)
    design = robust_design(
        source, shape=shape, algorithm=algorithm, criterion=criterion, covariates=covariates,
        progress=progress, **asked,
    )  # fmt: skip
    plan = drawn_plan(design, design.request, study, data, seed, columns, unreachable)
    noted = (
        Note(text, Kind.CHOICE) for text in [*choices, prior_choice(priors), _design_choice(design)]
    )
    return replace(plan, notes=(*plan.notes, *noted))


def with_prior_on_psi(priors: Mapping[str, Any] | None) -> Priors:
    """The user's priors, and the empirical one if they state none for psi."""
    return {"psi": EMPIRICAL, **read_priors(priors)}


def purpose_for(shape: str | None, priors: Priors, *of_test: Any) -> Purpose:
    """The purpose that the automatic route serves, given any options `of_test`.

    Where the missingness is real, precision that is given up buys no power. So it is given up only
    for the user's own belief about psi, or on request.
    """
    if shape == "cuboid":
        return "test"
    return "estimate" if is_empirical(priors) and all(o is None for o in of_test) else "both"


def prior_choice(priors: Priors) -> str:
    """The sentence on the prior of psi."""
    which = "the empirical one, from real missingness" if is_empirical(priors) else "as given"
    return f"The prior on psi is {which}. Override: priors= (--psi-prior)."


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
            f"{model.link}. Leave the link out, or plan a region with fit and robust_design "
            "(plan without --auto)."
        )
    study = read_study(model, data, drop_incomplete, named=True, id=id)
    added: list[str] = []
    reason = next((n.reason for n in study.choices if isinstance(n, FamilyNote)), "it was given")
    # The list of choices says it instead.
    study = replace(study, choices=tuple(n for n in study.choices if not isinstance(n, FamilyNote)))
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


def _draws(study: Study) -> int:
    """Enough draws for a design, and fewer where each has many nodes for each unit."""
    law = study.units.take(slice(200)).law(study.fitted_values)
    nodes = law.quadrature(0.5, rough=True).score.shape[-2]
    most = min(DRAWS, affordable_draws(len(study)))
    return max(most * _FEW_NODES // max(nodes, _FEW_NODES), _LEAST_DRAWS)


def fitted_for_a_design(
    study: Study,
    priors: Mapping[str, Any] | None,
    psi_from: PsiFrom,
    psi_varies: float | None,
    seed: int,
    progress: bool | None = None,
    quick: bool = True,
) -> Any:
    """The draws for a design. A `quick` fit makes none that the design would drop, and no NUTS."""
    sampling: dict[str, Any] = {"priors": priors, "psi_from": psi_from, "seed": seed}
    if quick and psi_from != "all":
        sampling |= {"draws": _draws(study) // _CHAINS, "chains": _CHAINS, "method": "laplace"}
        sampling["for_design"] = True
    posterior = fit_study(study, progress=progress, **sampling)
    return posterior if psi_varies is None else varying_psi(posterior, psi_varies, seed=seed)


def _design_choice(design: Design) -> str:
    what = _PURPOSES[design.purpose] + (f" of {design.target}" if design.purpose != "test" else "")
    if design.purpose == "estimate" and is_empirical(design.priors):
        what += ", since designs for the test gained no power on real missingness"
    shape = design.rule.kind
    return f"The design is {shape}, for {what}. Override: purpose=, target= (--purpose, --target)."
