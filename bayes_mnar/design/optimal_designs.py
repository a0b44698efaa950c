"""The three public calls that give a design: `robust_design`, `local_design` and `evaluate`.

Each checks its arguments as a `Request`, joins that to the parameter draws in a `Problem`, and
passes the problem to `design.designer`.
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
    """Find the follow-up design that is best on average over draws of the parameters.

    The default is the paper's recovery region for the test for MNAR. A region gives no estimate for
    the units outside it, so use ``purpose="estimate"`` or ``"both"`` if you want corrected
    estimates for the whole sample. Give the budget as exactly one of `c1`, `n_recover`, `money`
    with `cost`, or a list of sizes in `waves`.

    Parameters
    ----------
    source : Posterior, Posteriors, draws, or list or dict of Scenario
        The result of `fit`, `prior_draws`, `from_predictive` or `varying_psi`, or some scenarios.
    c1 : float, optional
        The budget, as the share of the missing units to contact.
    n_recover : int, optional
        The budget, as the number of missing units to contact.
    algorithm : {1, 2}, default 1
        Algorithm 1 maximises the test's noncentrality, and needs a psi other than 0. Algorithm 2
        minimises the variance of the estimate of psi, and needs a psi with one term.
    shape : {"cuboid", "graded"}
        The paper's region, or a graded design, which gives each unit its own selection probability
        and needs the logit link. The default is the region, unless `purpose` includes an estimate.
        `floor`, `money`, `cost` and an `answer_rate` by unit need a graded design.
    criterion : str, optional
        How the draws are combined:

        - ``"mean"``: the mean noncentrality, or minus the mean variance.
        - ``"power"``: the mean power.
        - ``"efficiency"``: the mean share of each draw's own optimum.
        - ``"cvar"``, ``"cvar_efficiency"``: the mean of the worst share `tail` of the
          noncentralities, or of the efficiencies.
        - ``"maximin"``, ``"maximin_efficiency"``: the worst of them.

        The default is ``"mean"``, except over a posterior or prior whose outcome is not normal with
        one variance, where it is ``"power"``. The other criteria use at most 200 draws, and need a
        single outcome. If the prior lets psi be near 0, prefer an efficiency, because the worst
        noncentrality is then near 0 for every design.
    tail : float, default 0.2
        The share of the draws that the ``"cvar"`` criteria count.
    weights : list or dict of float, optional
        The relative probability of each scenario. The default is equal probabilities.
    covariates : list of str, optional
        The covariates that a region may restrict, at most 10. The default is all. A graded design
        always uses every covariate.
    floor : float, optional
        The lowest selection probability in a graded design. It cannot exceed the probability under
        random recovery. The default is a quarter of that probability if `purpose` includes an
        estimate, and else 0.
    money : float, optional
        A budget in money, for a graded design.
    cost : float, array-like or callable, optional
        What a contact costs: one number, a value for every row of the data, or a function of a data
        frame of covariates. Respondents need a cost too, namely what it would have been had they
        been missing.
    alpha : float, default 0.05
        The level of the test.
    purpose : {"test", "estimate", "both"}, default "test"
        What the design optimises: the power, the standard error of `target`, or the power subject
        to a standard error within `se_tolerance` of the smallest possible.
    target : str, optional
        A formula such as ``"cost ~ arm + age"``, whose covariates must be in the model. The design
        minimises the mean variance of the coefficients of its first term. The default target is the
        outcome's mean. With several outcomes, ``"cost + visits ~ arm"`` applies to those two, and
        the others keep their means.
    se_tolerance : float, default 0.05
        With ``purpose="both"``, the share by which the standard error may exceed the smallest
        possible. With several outcomes it bounds the weighted mean of the relative variances, and
        not each one.
    answer_rate : float, array-like or callable, default 1
        The probability that a contact answers: one number, or for a graded design a value by unit,
        as for `cost`. The budget counts contacts, not answers.
    progress : bool, optional
        Whether to show a progress bar. The default is to do so in a terminal or notebook.
    waves : int or list of float, optional
        The number of waves, at most 10, or each wave's contacts, money or share of the budget.
        Given a number, each wave doubles the total so far: 400 contacts in 4 waves are 50, 50, 100
        and 200. The predicted power allows for an interim analysis after each wave.
    spending : {"linear", "obrien-fleming", "pocock"}, default "linear"
        How the test's level is spent over the interim analyses.
    importance : str or dict of float, optional
        With several outcomes, the name of the one that the design is for, or a weight for each. An
        outcome that is left out of a dict has the weight 1. The design maximises the weighted sum
        of the outcomes' objectives, each relative to its value under random recovery. The test is
        always of all the outcomes.
    stop_for : {"evidence", "precision"}, default "evidence"
        Whether the waves stop once the test rejects, or once the estimates are precise enough.
        Stopping for evidence widens the confidence intervals, to allow for the interim analyses.
        Stopping for precision needs a `purpose` that includes an estimate.

    Returns
    -------
    Design
        The rule, with its predicted power and standard error. Pass it to `draw_plan`.

    Notes
    -----
    Large problems are computed on a subset of the draws and of the rows, and a note says so. If psi
    differs between units, or there is a survey design, rules nearer to random recovery are tried
    too, and the one with the highest predicted power is returned.

    Scenarios must have the same covariates. For a graded design they must also have the same
    formulas, covariate distribution and sample size. Each category of an unordered outcome counts
    as an outcome, and the categories share their column's importance.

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
        The parameters that are taken to be true. Several draws are replaced by their mean.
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
        that psi, and a scenario keeps its other values. If the mean of the draws of psi, or the
        guess, is about 0, Algorithm 2 is used in place of Algorithm 1.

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

    A region that holds too few missing units for the budget is enlarged as a plan would enlarge it,
    and a note says so. Without data, the region is enlarged separately under each draw. A region
    without respondents is refused.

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
                "The design and its predicted power assume that the mean of the draws is the truth."
            )
    else:
        draws = condition_on_psi(source, psi)
        guess = ", ".join(f"{value:.4g}" for value in draws.psi[0])
        notes.append(f"The design and its predicted power assume that psi = {guess}.")
        # Two copies count as a sample, so that Algorithm 2 is used at psi = 0.
        draws = draws.take(np.zeros(2, int))

    objective: Objective | None = options.objective
    if len(draws) > 1 and request.purpose != "estimate":
        objective = choose_local_objective(draws, options.objective)
    if objective is None:
        raise DesignError(
            "The mean of psi is 0 up to Monte Carlo error, so Algorithm 1 cannot choose a local "
            "design. Use robust_design(), or give the psi to be detected in psi=."
        )
    if objective is not options.objective:
        notes.append(
            "The mean of psi is about 0, so no design has power, and Algorithm 2 was used in "
            "place of Algorithm 1. Give the psi to be detected in psi=."
        )

    problem = Problem.from_source(draws.mean() if len(draws) > 1 else source, None, request)
    local_options = SearchOptions(objective, options.shape, covariates=options.covariates)
    with one_blas_thread:
        design = Designer(problem, local_options).find_design()
    return attach_source(replace(design, notes=(*design.notes, *notes)), source)
