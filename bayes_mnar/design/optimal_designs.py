"""The three public calls that give a design: `robust_design`, `local_design` and `evaluate`.

Each checks its arguments as a `Request`, joins that to the parameter draws in a `Problem`, and
hands the problem to `design.designer`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from bayes_mnar.aliases import PerUnit
from bayes_mnar.design.algorithms import get_objective
from bayes_mnar.design.design import Design
from bayes_mnar.design.design_sources import SourceWeights, get_first_draws
from bayes_mnar.design.designer import (
    Designer,
    attach_source,
    choose_local_objective,
    evaluate_rule,
    get_request,
    get_rule,
)
from bayes_mnar.design.guessed_psi import PsiGuess, condition_on_psi
from bayes_mnar.design.objective import Criterion, Objective
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.request import Purpose, Request, StopFor
from bayes_mnar.design.search_options import SearchOptions
from bayes_mnar.errors import DesignError
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.model.region import Region, Shape
from bayes_mnar.numerics.workers import one_blas_thread, progress_bar
from bayes_mnar.parameter_draws.draws import DrawSource, get_draws
from bayes_mnar.parameter_draws.posteriors import DesignSource


def robust_design(
    source: DesignSource,
    c1: float | None = None,
    *,
    n_recover: int | None = None,
    algorithm: Literal[1, 2] = 1,
    shape: Shape | None = None,
    criterion: Criterion | None = None,
    tail: float = 0.2,
    weights: SourceWeights | None = None,
    covariates: Sequence[str] | None = None,
    floor: float | None = None,
    money: float | None = None,
    cost: PerUnit | None = None,
    alpha: float = 0.05,
    purpose: Purpose = "test",
    target: str | None = None,
    se_tolerance: float | None = None,
    answer_rate: PerUnit | None = None,
    progress: bool | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
    importance: str | Mapping[str, float] | None = None,
    stop_for: StopFor | None = None,
) -> Design:
    """Find the design that is best over draws of the parameters.

    Parameters
    ----------
    source : Posterior, Posteriors, draws, or list or dict of Scenario
        The result of `fit`, `prior_draws`, `from_predictive` or `varying_psi`, or some scenarios.
    c1 : float, optional
        The budget, as the share of the missing units to contact.
    n_recover : int, optional
        The budget, as their number.
    algorithm : {1, 2}, default 1
        Algorithm 1 maximises the test's noncentrality, and 2 minimises the variance of psi.
    shape : {"cuboid", "graded"}
        The paper's region, or a selection probability for each unit (logit link only). The default
        is the region, unless `purpose` includes an estimate.
    criterion : str, optional
        How the draws are combined: ``"mean"``, ``"power"``, ``"efficiency"`` against each
        draw's own optimum, ``"cvar"`` (the mean of the worst share `tail`), ``"maximin"``,
        ``"cvar_efficiency"`` or ``"maximin_efficiency"``. The default is ``"mean"``, and
        ``"power"`` over a posterior or prior whose outcome is not normal with one variance.
    tail : float, default 0.2
        The share of the draws that the ``"cvar"`` criteria count.
    weights : list or dict of float, optional
        The probability of each scenario.
    covariates : list of str, optional
        The covariates that a region may restrict. The default is all.
    floor : float, optional
        The lowest selection probability in a graded design. The default is 0 for the test, and a
        quarter of that under random recovery if `purpose` includes an estimate.
    money : float, optional
        A budget in money, for a graded design.
    cost : float, array-like or callable, optional
        What a contact costs: one number, a value for every row of the data, or a function of a
        data frame of covariates.
    alpha : float, default 0.05
        The level of the test.
    purpose : {"test", "estimate", "both"}, default "test"
        The most power, the least standard error of `target`, or the most power at a standard
        error within `se_tolerance` of the least.
    target : str, optional
        A formula such as ``"cost ~ arm + age"``. The design serves the coefficients of its first
        term. The default is the mean.
    se_tolerance : float, default 0.05
        The share by which "both" may exceed the least standard error.
    answer_rate : float, array-like or callable, default 1
        The probability that a contact answers: one number, or for a graded design a value by unit,
        as for `cost`. The budget counts contacts, not answers.
    progress : bool, optional
        Whether to show a progress bar. The default is to do so in a terminal or notebook.
    waves : int or list of float, optional
        Each wave's contacts, money or share of the budget, or the number of waves. A number doubles
        what has gone out at each wave. The power is then that of the test with a look after each.
    spending : {"linear", "obrien-fleming", "pocock"}, default "linear"
        How the test's level is spent over the looks.
    importance : str or dict of float, optional
        Of several outcomes: the one that the design serves, or their weights, which are 1 by
        default. Their objectives are added, each relative to its value under random recovery.
    stop_for : {"evidence", "precision"}, default "evidence"
        Whether the waves stop once the test rejects, or once the estimates are precise enough.
        Only the first widens the intervals of the estimates, to allow for the looks.

    Returns
    -------
    Design
        The rule, with its predicted power and standard error. Pass it to `draw_plan`.

    References
    ----------
    Noonan, Adediran, Mitra and Biedermann, "An integrated approach to test for missing not at
    random", Algorithms 1 and 2.

    Chaloner and Verdinelli (1995), "Bayesian experimental design: a review", Statistical
    Science 10.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> design = bm.robust_design([truth, truth.replace(psi=[-0.1])], c1=0.3, purpose="both")
    >>> design.shape, design.power > design.random.power
    ('graded', True)
    """
    request = Request.from_arguments(
        get_first_draws(source),
        c1=c1,
        n_recover=n_recover,
        money=money,
        cost=cost,
        answer_rate=answer_rate,
        purpose=purpose,
        target=target,
        alpha=alpha,
        floor=floor,
        se_tolerance=se_tolerance,
        waves=waves,
        spending=spending,
        importance=importance,
        stop_for=stop_for,
    )
    problem = Problem.from_source(source, weights, request)
    options = SearchOptions(get_objective(algorithm), shape, criterion, tail, covariates)
    with one_blas_thread:
        designer = Designer(problem, options)
    n_steps = designer.n_progress_steps
    with progress_bar("Searching for the design", n_steps, show=progress) as advance:
        return attach_source(designer.find_design(advance), source)


def local_design(
    scenario: DrawSource,
    c1: float | None = None,
    *,
    n_recover: int | None = None,
    algorithm: Literal[1, 2] = 1,
    shape: Shape | None = None,
    covariates: Sequence[str] | None = None,
    floor: float | None = None,
    money: float | None = None,
    cost: PerUnit | None = None,
    alpha: float = 0.05,
    purpose: Purpose = "test",
    target: str | None = None,
    se_tolerance: float | None = None,
    answer_rate: PerUnit | None = None,
    psi: PsiGuess | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
) -> Design:
    """Find the paper's locally optimal design, which takes the parameters as known.

    Parameters
    ----------
    scenario : Scenario, Posterior or draws
        The parameters. Of several draws, the mean is taken.
    c1, n_recover : float or int, optional
        The budget: a share of the missing units, or their number.
    algorithm : {1, 2}, default 1
        Algorithm 1 maximises the test's noncentrality, and 2 minimises the variance of psi.
    shape, covariates, floor, money, cost, alpha : optional
        As in `robust_design`.
    purpose, target, se_tolerance, answer_rate, waves, spending : optional
        As in `robust_design`.
    psi : float, list or dict, optional
        A guess of psi, in place of the source's. The other parameters are then at their mean given
        that psi. A scenario keeps its other values.

    Returns
    -------
    Design
        The rule, with its power if those parameters are true.

    Examples
    --------
    >>> from bayes_mnar import load_scenario
    >>> low, high = local_design(load_scenario("example1"), c1=0.3).region.bounds["x"]
    >>> low, round(high, 3)
    (-inf, 2.895)
    """
    request = Request.from_arguments(
        get_draws(scenario),
        c1=c1,
        n_recover=n_recover,
        money=money,
        cost=cost,
        answer_rate=answer_rate,
        purpose=purpose,
        target=target,
        alpha=alpha,
        floor=floor,
        se_tolerance=se_tolerance,
        waves=waves,
        spending=spending,
    )
    options = SearchOptions(get_objective(algorithm), shape, covariates=covariates)
    return find_local_design(scenario, request, options, psi=psi)


def evaluate(
    source: DesignSource,
    design: Design | Region,
    c1: float | None = None,
    *,
    n_recover: int | None = None,
    money: float | None = None,
    cost: PerUnit | None = None,
    weights: SourceWeights | None = None,
    alpha: float | None = None,
    target: str | None = None,
    answer_rate: PerUnit | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
) -> Design:
    """Predict the power of a region, or of another design, under a scenario or over draws.

    A region that holds too few missing units is enlarged as a plan would enlarge it, with a note.

    Parameters
    ----------
    source : Scenario, Posterior, draws, or list or dict of Scenario
        What is taken to be true.
    design : Design or Region
        The rule. ``Region({})`` is random recovery.
    c1, n_recover : float or int, optional
        The budget. The default is the design's own.
    weights : list or dict of float, optional
        The probability of each scenario.
    money, cost, alpha, target, answer_rate, waves, spending : optional
        As in `robust_design`. The defaults are the design's own.

    Returns
    -------
    Design
        The same rule, with its `power` and `se` under `source`.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> round(bm.evaluate(bm.load_scenario("example1"), bm.Region({}), c1=0.3).power, 2)
    0.49
    """
    request = Request.from_arguments(
        get_first_draws(source),
        get_request(design),
        c1=c1,
        n_recover=n_recover,
        money=money,
        cost=cost,
        answer_rate=answer_rate,
        target=target,
        alpha=alpha,
        waves=waves,
        spending=spending,
    )
    problem = Problem.from_source(source, weights, request)
    return attach_source(evaluate_rule(problem, get_rule(design)), source)


def find_local_design(
    source: DesignSource, request: Request, options: SearchOptions, *, psi: PsiGuess | None = None
) -> Design:
    """Do the work of `local_design`, for a request that has been checked.

    The truth is the source's one draw, the mean of its draws, or its draw at the guess `psi`.
    There are no draws to combine, so the options' criterion and tail are not used.
    """
    notes = []
    if psi is None:
        draws = get_draws(source)
        if len(draws) > 1:
            notes.append(
                "This design takes the mean of the draws for the truth, and so does its power."
            )
    else:
        draws = condition_on_psi(source, psi)
        guess = ", ".join(f"{value:.4g}" for value in draws.psi[0])
        notes.append(f"This design takes psi = {guess} for the truth, and so does its power.")
        # Two copies count as a sample, so that at psi = 0 Algorithm 2 stands in.
        draws = draws.take(np.zeros(2, int))

    objective: Objective | None = options.objective
    if len(draws) > 1 and request.purpose != "estimate":
        objective = choose_local_objective(draws, options.objective)
    if objective is None:
        raise DesignError(
            "The mean of psi is 0 up to Monte Carlo error, so Algorithm 1 cannot choose a "
            "local design. Use robust_design, or give the psi to be detected in psi=."
        )
    if objective is not options.objective:
        notes.append(
            "The mean of psi is about 0, where Algorithm 2 stands in for Algorithm 1 and no design "
            "has power. Give the psi to be detected in psi=."
        )

    problem = Problem.from_source(draws.mean() if len(draws) > 1 else source, None, request)
    local_options = SearchOptions(objective, options.shape, covariates=options.covariates)
    with one_blas_thread:
        design = Designer(problem, local_options).find_design()
    return attach_source(replace(design, notes=(*design.notes, *notes)), source)
