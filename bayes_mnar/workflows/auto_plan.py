"""`auto_plan`: the recommended route from a study's table to its plan, in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from bayes_mnar.bayes.fitting import fit_each, fit_study, priors_of
from bayes_mnar.checks.lack_of_fit import LEVEL
from bayes_mnar.checks.model_checks import fit_of_w, mechanism_key, mended
from bayes_mnar.data.family_choice import FamilyNote
from bayes_mnar.data.studies import read_studies
from bayes_mnar.data.study import Study
from bayes_mnar.design import Design, robust_design
from bayes_mnar.design.designer import search_for
from bayes_mnar.design.objective import Criterion
from bayes_mnar.design.outcome_importance import importance_of, targets_of
from bayes_mnar.design.problem import affordable_draws
from bayes_mnar.design.request import Purpose, Request
from bayes_mnar.errors import ModelError, merge_outcome_notes, run_for_each_outcome
from bayes_mnar.fieldwork.draw_contacts import drawn_plan
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.frames import as_pandas
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.model.outcome_models import Models, models_of
from bayes_mnar.model.priors import EMPIRICAL, Priors, PsiFrom, is_empirical, read_priors
from bayes_mnar.model.region import Shape
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.survey import Survey
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.workers import resolve_seed, run_tasks
from bayes_mnar.parameter_draws.varying_psi import varying_psi

MODEL: dict[str, Any] = {"family": "auto", "gaps": "keep"}
DRAWS = 500
_CHAINS, _LEAST_DRAWS, _FEW_NODES = 4, 100, 6
_ROUNDS = 3
_PURPOSES = {"both": "the test and the estimate", "test": "the test", "estimate": "the estimate"}


def auto_plan(
    data: pd.DataFrame,
    formula: Models,
    *,
    id: str | None = None,
    n_recover: int | None = None,
    c1: float | None = None,
    seed: int | None = None,
    family: str | Mapping[str, str] | None = None,
    missingness: str | Mapping[str, str] | None = None,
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
    responded: str | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
    importance: str | Mapping[str, float] | None = None,
    whole_clusters: bool = False,
    levels: Sequence[Any] | Mapping[str, Sequence[Any]] | None = None,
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
    formula : str, SelectionModel or list of them
        The outcomes and their covariates, such as ``"cost + visits ~ age + arm"``. A model keeps
        its family and its handling of gaps.
    id : str, optional
        The column that names the units. The default is the index.
    n_recover, c1 : int or float, optional
        The budget: a number of contacts, or their share of the missing units.
    seed : int, optional
        Fixes the fit and the list of contacts.
    family, levels, missingness, gaps, survey : optional
        As in `SelectionModel`. What is given here is not chosen. The first three may be dicts by
        outcome.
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
    columns, unreachable, whole_clusters : optional
        As in `draw_plan`.
    responded : str, optional
        The yes-or-no column of who returned stage one. Only the others are contacted. Without it,
        any unit that lacks an outcome may be.
    waves, spending, importance : optional
        As in `robust_design`.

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
    if isinstance(data, str | SelectionModel | list) or isinstance(formula, pd.DataFrame):
        raise ModelError("The data come first, and then the formula: auto_plan(data, 'y ~ x').")
    data, seed = as_pandas(data), resolve_seed(seed)
    given = {"family": family, "missingness": missingness, "gaps": gaps, "survey": survey}
    models = models_of(
        formula, defaults_for(drop_incomplete=drop_incomplete), levels=levels, **given
    )
    asked: dict[str, Any] = {"c1": c1, "n_recover": n_recover, "money": money, "cost": cost}
    asked |= {"answer_rate": answer_rate, "floor": floor, "alpha": alpha, "target": target}
    asked |= {"se_tolerance": se_tolerance, "waves": waves, "spending": spending}
    asked |= {"importance": importance}
    # Whatever can be refused is refused before the slow steps.
    either = purpose or widest_purpose(shape)
    request = Request.of(None, purpose=either, whole_clusters=whole_clusters, **asked)
    search_for(request, shape, covariates)
    studies, choices = prepared(
        models, data, id, missingness, drop_incomplete=drop_incomplete, responded=responded
    )
    importance_of(studies, request.importance)
    if len(studies) > 1:
        targets_of(studies, target)
    each = list(map(with_prior_on_psi, priors_of(studies, priors)))
    of_test = (se_tolerance, criterion, algorithm == 2 or None)
    source = fitted_for_a_design(
        studies, priors, psi_from, psi_varies, seed, progress=progress, auto=True
    )
    design = robust_design(
        source,
        shape=shape,
        algorithm=algorithm,
        criterion=criterion,
        covariates=covariates,
        progress=progress,
        purpose=purpose or purpose_for(shape, each, *of_test),
        **asked,
    )
    request = replace(design.request, whole_clusters=whole_clusters)
    plan = drawn_plan(
        design, request, studies, data, seed, columns=columns, unreachable=unreachable
    )
    choices += [prior_choice(each), _design_choice(design)]
    return replace(plan, notes=(*plan.notes, *(Note(text, Kind.CHOICE) for text in choices)))


def defaults_for(drop_incomplete: bool) -> dict[str, Any]:
    """What the automatic route makes of a bare formula."""
    return {"family": MODEL["family"]} if drop_incomplete else MODEL


def with_prior_on_psi(priors: Mapping[str, Any] | None) -> Priors:
    """The user's priors, and the empirical one if they state none for psi."""
    return {"psi": EMPIRICAL, **read_priors(priors)}


def widest_purpose(shape: str | None) -> Purpose:
    """The most that the automatic route asks of a shape: a region serves the test alone."""
    return "test" if shape == "cuboid" else "both"


def purpose_for(shape: str | None, priors: Sequence[Priors], *of_test: Any) -> Purpose:
    """The purpose that the automatic route serves, given any options `of_test`.

    Where the missingness is real, precision that is given up buys no power. So it is given up only
    for the user's own belief about psi, or on request.
    """
    widest = widest_purpose(shape)
    is_plain = all(map(is_empirical, priors)) and all(option is None for option in of_test)
    return "estimate" if is_plain and widest == "both" else widest


def prior_choice(priors: Sequence[Priors]) -> str:
    """The sentence on the prior of psi."""
    kinds = {True: "the empirical one, from real missingness", False: "as given"}
    which = " or ".join(dict.fromkeys(kinds[is_empirical(own)] for own in priors))
    return f"The prior on psi is {which}. Override: priors= (--psi-prior)."


def prepared(
    models: Sequence[SelectionModel],
    data: pd.DataFrame,
    id: str | None,
    missingness: str | Mapping[str, str] | None,
    drop_incomplete: bool = False,
    responded: str | None = None,
) -> tuple[tuple[Study, ...], list[str]]:
    """The studies with any terms that w lacks, and a sentence for each choice about their models.

    A `missingness` that the user gave stays as it is.
    """
    if not models[0].g.is_logit:
        raise ModelError(
            f"The automatic route draws a graded design, which needs the logit link, not "
            f"{models[0].link}. Leave the link out, or plan a region with fit and robust_design "
            "(plan without --auto)."
        )
    read = read_studies(
        models, data, drop_incomplete=drop_incomplete, named=True, id=id, responded=responded
    )
    studies = {study.model.outcome: study for study in read}
    if len(distinct := {mechanism_key(study): study for study in read}) > 1:
        list(run_tasks(fit_of_w, distinct.values()))

    def own(name: str) -> tuple[Study, list[str]]:
        if isinstance(missingness, Mapping):
            return _with_choices(studies[name], mend=studies[name].column not in missingness)
        return _with_choices(studies[name], mend=missingness is None)

    made = run_for_each_outcome(studies, own)
    choices = merge_outcome_notes({name: texts for name, (_, texts) in made.items()})
    by_topic = sorted(choices, key=lambda text: text.rpartition("Override")[2])
    return tuple(study for study, _ in made.values()), list(by_topic)


def _with_choices(study: Study, mend: bool) -> tuple[Study, list[str]]:
    model = study.model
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
        f"The missingness model {terms}. Override: missingness= (--missingness).",
    ]


def _draws(study: Study) -> int:
    """Enough draws for a design, and fewer where each has many nodes for each unit."""
    law = study.units.take(slice(200)).law(study.fitted_values)
    nodes = law.quadrature(0.5, rough=True).score.shape[-2]
    most = min(DRAWS, affordable_draws(len(study)))
    return max(most * _FEW_NODES // max(nodes, _FEW_NODES), _LEAST_DRAWS)


def fitted_for_a_design(
    studies: Sequence[Study],
    priors: Mapping[str, Any] | None,
    psi_from: PsiFrom,
    psi_varies: float | None,
    seed: int,
    progress: bool | None = None,
    quick: bool = True,
    auto: bool = False,
) -> Any:
    """The draws for a design. A `quick` fit makes none that the design would drop, and no NUTS.

    Figures for several outcomes average over them all, so each needs fewer draws.
    """

    def one(study: Study, priors: Any, progress: bool | None) -> Any:
        sampling: dict[str, Any] = {"psi_from": psi_from, "seed": seed, "progress": progress}
        if quick and psi_from != "all":
            count = max(_draws(study) // len(studies), _LEAST_DRAWS)
            sampling |= {"draws": count // _CHAINS, "chains": _CHAINS, "method": "laplace"}
            sampling["for_design"] = True
        return fit_study(study, priors=with_prior_on_psi(priors) if auto else priors, **sampling)

    fitted = fit_each(studies, priors, one, progress=progress)
    return fitted if psi_varies is None else varying_psi(fitted, psi_varies, seed=seed)


def _design_choice(design: Design) -> str:
    served = [design.of(name) for name in design.outcomes if design.of(name).problem.importance]
    target = served[0].target if len(served) == 1 else "each outcome"
    what = _PURPOSES[design.purpose] + (f" of {target}" if design.purpose != "test" else "")
    if design.purpose == "estimate" and is_empirical(design.priors):
        what += ", since designs for the test gained no power on real missingness"
    shape = design.rule.kind
    text = f"The design is {shape}, for {what}. Override: purpose=, target= (--purpose, --target)."
    if design.problem.has_several_outcomes and design.request.importance is None:
        text += " The outcomes count alike. Override: importance= (--importance)."
    return text
