"""`simulate_power`: a design's power, and the error of its estimates, over whole studies.

What became of many simulated studies.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.design import Design
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.designer import request_of, rule_of
from bayes_mnar.design.joint_power import information_fractions, joint_law
from bayes_mnar.design.outcome_importance import draws_others
from bayes_mnar.design.problem import Problem, first_draws
from bayes_mnar.design.request import Request
from bayes_mnar.display import Result
from bayes_mnar.errors import DesignError, require_choice
from bayes_mnar.hypothesis_tests.joint_scores import JointScores
from bayes_mnar.hypothesis_tests.looks import Looks, Spending
from bayes_mnar.hypothesis_tests.methods import method_for
from bayes_mnar.model.region import Rule
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.notes import Kind, Note, Severity, drop_notes
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import progress_bar, resolve_seed
from bayes_mnar.parameter_draws.empirical_prior import planning_prior
from bayes_mnar.parameter_draws.posteriors import Posteriors
from bayes_mnar.plots.designs import plot_rejections
from bayes_mnar.simulation.accuracy import Estimator, accuracy_table
from bayes_mnar.simulation.batch_tests import ScoreAnalysis, WorkingModel, same_mechanism
from bayes_mnar.simulation.correlated_outcomes import JointPopulation
from bayes_mnar.simulation.engine import LEVELS, Engine, Tally
from bayes_mnar.simulation.stages import Fieldwork, InvalidScheme, Population
from bayes_mnar.simulation.waves import ESTIMATED, WaveEngine, WaveFieldwork, WaveTally

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """What became of many simulated studies. Standard errors are Monte Carlo errors.

    `bias`, `mse` and their standard errors are numbers for a scalar psi, and otherwise series by
    term. They are NaN if the analysis model has no coefficient that stands for the true psi.
    """

    design: str
    budget: Budget
    alpha: float
    seed: int
    valid: bool
    """False for an `InvalidScheme`, whose test does not hold its level."""
    null_is_true: bool
    """Whether the truth has psi = 0, so that `power` is the Type I error."""
    notes: tuple[str, ...]
    _tally: Tally
    _terms: pd.MultiIndex
    outcomes: tuple[str, ...] = ()
    """The first is the one whose psi is described."""
    _of_waves: WaveTally | None = None
    _accuracy: Callable[[], pd.DataFrame] | None = None

    @property
    def replicates(self) -> int:
        """The number of studies."""
        return self._tally.studies

    @property
    def power(self) -> float:
        """The share of *all* studies that rejected psi = 0. A failed fit rejects nothing."""
        return self._tally.rejected / self.replicates

    @property
    def power_se(self) -> float:
        """The standard error of `power`."""
        return _error(self.power, self.replicates)

    @property
    def failed(self) -> int:
        """How many studies had no test, because `mnar_test` would refuse them."""
        return self._tally.failed

    @property
    def enlarged(self) -> float:
        """The share of studies whose region had to be enlarged to hold n* missing units."""
        return self._tally.enlarged / self.replicates

    @property
    def short(self) -> float:
        """The share of studies with fewer missing units to contact than the budget asked for."""
        return self._tally.short / self.replicates

    @property
    def contacted(self) -> float:
        """The mean of n*, or with waves of the contacts made until the study stopped."""
        return self._tally.contacted / self.replicates

    @property
    def most_contacted(self) -> float:
        """The mean of n*, had all the waves gone out."""
        return self.contacted if self._of_waves is None else self._of_waves.most / self.replicates

    @property
    def stopped(self) -> pd.Series:
        """The share of the studies that ended at each wave."""
        shares = [1.0] if self._of_waves is None else self._of_waves.stopped / self.replicates
        return pd.Series(shares, pd.RangeIndex(1, len(shares) + 1, name="wave"), name="stopped")

    @property
    def by_outcome(self) -> pd.Series:
        """Each outcome's share of studies beyond the joint boundary, had all waves gone out."""
        own = [self.power] if self._of_waves is None else self._of_waves.crossed / self.replicates
        return pd.Series(own, pd.Index(self.outcomes, name="outcome"), name="adjusted power")

    @cached_property
    def accuracy(self) -> pd.DataFrame:
        """Each estimate's bias, standard error and coverage, over at most 2,000 of the studies.

        A study whose rule gave some units no chance has no estimate.
        """
        if self._accuracy is None:
            raise DesignError(
                "An invalid scheme gives no estimates. Simulate a design or a region."
            )
        return self._accuracy()

    @property
    def estimates(self) -> pd.DataFrame:
        """The mean, bias and MSE of each of lam and psi, over the studies that estimated it."""
        count, total, squares = self._tally.estimates
        known, error, second, fourth = self._tally.errors
        columns = {
            **_mean_and_error("mean", count, total, squares),
            **_mean_and_error("bias", known, error, second),
            **_mean_and_error("mse", known, second, fourth),
        }
        return pd.DataFrame(columns | {"studies": count.astype(int)}, index=self._terms)

    def _of_psi(self, column: str) -> Any:
        values = self.estimates.loc["psi", column]
        return float(values.iloc[0]) if len(values) == 1 else values

    @property
    def bias(self) -> Any:
        """The mean of psi_hat - psi."""
        return self._of_psi("bias")

    @property
    def bias_se(self) -> Any:
        """The standard error of `bias`."""
        return self._of_psi("bias_se")

    @property
    def mse(self) -> Any:
        """The mean of (psi_hat - psi)^2."""
        return self._of_psi("mse")

    @property
    def mse_se(self) -> Any:
        """The standard error of `mse`."""
        return self._of_psi("mse_se")

    @property
    def measure(self) -> str:
        """What the share of rejections is called under this truth."""
        return "Type I error" if self.null_is_true else "power"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The share of studies that reject, against the level of the test."""
        shares = np.append(0, self._tally.histogram.cumsum()) / self.replicates
        return plot_rejections(LEVELS, shares, (self.alpha, self.power), self.design, ax)

    @property
    def title(self) -> str:
        return f"{self.replicates:,} simulated studies: {self.design}; {self.budget}"

    def to_frame(self) -> pd.DataFrame:
        rows = {self.measure: (self.power, self.power_se)}
        if len(self.outcomes) > 1:
            for name, share in self.by_outcome.items():
                rows[f"{name}: adjusted {self.measure}"] = share, _error(share, self.replicates)
        for term, row in self.estimates.loc["psi"].iterrows():
            rows[f"bias of psi[{term}]"] = row["bias"], row["bias_se"]
            rows[f"MSE of psi[{term}]"] = row["mse"], row["mse_se"]
        rows["units contacted, mean"] = self.contacted, np.nan
        if len(self.stopped) > 1:
            rows["units contacted, at most"] = self.most_contacted, np.nan
        for (outcome, name), row in self.accuracy.dropna().iterrows() if self._of_waves else ():
            what = f"the mean of {outcome}" if name == "mean" else f"{name} for {outcome}"
            rows[f"bias of {what}"] = row["bias"], row["bias_se"]
            rows[f"standard error of {what}"] = row["se"], np.nan
            rows[f"coverage of {what}"] = row["coverage"], _error(row["coverage"], row["studies"])
        rows["share of regions enlarged"] = self.enlarged, np.nan
        rows["failed fits"] = self.failed, np.nan
        return pd.DataFrame.from_dict(rows, orient="index", columns=["value", "standard error"])

    def conclusion(self) -> str:
        verdict = "raised a false alarm" if self.null_is_true else "detected MNAR"
        text = (
            f"At the {100 * self.alpha:g}% level, the test {verdict} in {self.power:.1%} of the "
            f"studies (standard error {100 * self.power_se:.2g} points)."
        )
        if len(self.stopped) > 1:
            text += (
                f" A study made {self.contacted:,.0f} contacts on average, of "
                f"{self.most_contacted:,.0f} at most."
            )
        return text


def _error(share: float, count: float) -> float:
    return math.sqrt(share * (1 - share) / count)


def _mean_and_error(name: str, count: Floats, total: Floats, squares: Floats) -> dict[str, Floats]:
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = total / count
        variance = np.maximum(squares / count - mean**2, 0) / np.where(count > 1, count - 1, np.nan)
    return {name: mean, f"{name}_se": np.sqrt(variance)}


def simulate_power(
    truth: Any,
    design: Any,
    *,
    c1: float | None = None,
    n_recover: int | None = None,
    replicates: int = 10_000,
    alpha: float | None = None,
    model: SelectionModel | None = None,
    answer_rate: Any = None,
    method: Literal["lrt", "score"] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
    target: str | None = None,
) -> Simulation:
    """Run the whole two-stage study many times: generate, follow up, fit and test.

    Parameters
    ----------
    truth : Scenario, Resampled, Posterior, Posteriors or draws
        What generates the studies. Of several draws, each study takes one. A survey keeps its own
        rows, and a posterior's clusters are as alike as they were at stage one.
    design : Design, Region or InvalidScheme
        The rule for recovery, which may have been made for other parameters.
    c1, n_recover : float or int, optional
        The budget. The default is the design's own.
    replicates : int, default 10000
        The number of studies.
    alpha : float, optional
        The level of the test. The default is the design's own, and for a region 0.05.
    model : SelectionModel, optional
        The model that each study is tested with, if it is not the truth's.
    answer_rate : float, array-like or callable, optional
        The chance that a contact answers, whatever its outcome. The default is the design's own.
    method : {"lrt", "score"}, optional
        The test. The default is the paper's, and under a survey the score test.
    seed : int, optional
        Fixes the result, for any `workers` or `client`. With one seed, truth and number of
        replicates, every design meets the same studies.
    workers : int, optional
        The number of threads. The default is one for each core.
    client : dask.distributed.Client, optional
        A cluster to run on.
    progress : bool, optional
        Whether to show a progress bar.
    waves, spending, target : optional
        As in `robust_design`. The defaults are the design's own. A study stops once it rejects.

    Returns
    -------
    Simulation
        The share of rejections, and the bias and MSE of psi, with their Monte Carlo errors. Its
        `accuracy` has each estimate's bias, standard error and coverage.

    Examples
    --------
    >>> from bayes_mnar import Region, load_scenario
    >>> truth = load_scenario("example1")
    >>> round(simulate_power(truth, Region({"x": (None, 2.9)}), c1=0.3, seed=1).power, 1)
    0.6
    """
    return _simulated(
        truth,
        design,
        replicates,
        model,
        method,
        seed=seed,
        workers=workers,
        client=client,
        progress=progress,
        c1=c1,
        n_recover=n_recover,
        answer_rate=answer_rate,
        alpha=alpha,
        waves=waves,
        spending=spending,
        target=target,
    )


def simulated_power(truth: Any, design: Design, replicates: int, **options: Any) -> float:
    """The power alone. One outcome's batches take their draws by strata of psi."""
    return _simulated(truth, design, replicates, progress=False, for_power=True, **options).power


def _simulated(
    truth: Any,
    design: Any,
    replicates: int,
    model: SelectionModel | None = None,
    method: Literal["lrt", "score"] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    for_power: bool = False,
    **asked: Any,
) -> Simulation:
    rule = design if isinstance(design, InvalidScheme) else rule_of(design)
    request = Request.of(first_draws(truth), request_of(design), **asked)
    problem = Problem.of(truth, None, request) if isinstance(truth, Posteriors) else None
    sources = [truth] if problem is None else [part.source for part in problem.outcomes]
    populations = [Population(source, stratified=for_power) for source in sources]
    population, budget = populations[0], request.budget
    if model is not None and len(populations) > 1:
        raise DesignError("model= is for one outcome. Simulate from that outcome's posterior.")
    tested = [own.draws.model if model is None else require_model(model) for own in populations]
    many_tests = len(populations) > 1 or len(request.waves) > 1
    analyses = [
        _analysis(*own, budget, method, many_tests, many_tests or not for_power)
        for own in zip(populations, tested, strict=True)
    ]
    analysis, of_method = analyses[0]
    engine = Engine(
        population,
        Fieldwork(population, rule, budget, tested[0].g),
        analysis,
        limits.require_whole_number("replicates", replicates, maximum=limits.MAX_REPLICATES),
        request.alpha,
        resolve_seed(seed),
    )
    whole = partial(
        _wave_engine, engine, populations, [a for a, _ in analyses], rule, request, problem
    )
    of_waves, accuracy = None, None
    if many_tests or draws_others(population.draws.study):
        waves = whole(tested, not for_power)
        of_waves = _run(waves, workers, client, progress=progress)
        tally, accuracy = of_waves.whole, partial(_accuracy, waves, of_waves)
    else:
        tally = _run(engine, workers, client, progress=progress)
        if not isinstance(rule, InvalidScheme):
            accuracy = partial(_accuracy_later, partial(whole, tested, True), workers)
    notes = [*drop_notes(getattr(truth, "notes", ()), Kind.POSTERIOR_ONLY), *of_method]
    notes += [*_notes(rule, tally, budget.answer_rate), *_of_whole_study(populations, request)]
    if any(planning_prior(source) == "default" for source in sources):
        notes.append(_empirical_note(truth, design, request))
    if model is None and not any(same_mechanism(getattr(design, "model", m), m) for m in tested):
        notes.append(
            f"Each study was tested with the truth's model ({tested[0].link}, "
            f"{tested[0].missingness}), not the design's. Pass model=design.model to test as a "
            "plan of this design would."
        )
    labels = [(name, term) for name in ("lam", "psi") for term in analysis.terms.names[name]]
    return Simulation(
        rule.label,
        budget,
        engine.alpha,
        engine.seed,
        not isinstance(rule, InvalidScheme),
        not any(own.draws.psi.any() for own in populations),
        tuple(notes),
        tally,
        pd.MultiIndex.from_tuples(labels, names=["parameter", "term"]),
        tuple(own.outcome for own in tested),
        of_waves,
        accuracy,
    )


def _run(engine: Engine, workers: int | None, client: Any, progress: bool | None) -> Any:
    with progress_bar("Simulating studies", engine.blocks, show=progress) as advance:
        return engine.run(workers, client, advance)


def _wave_engine(
    first: Engine,
    populations: Sequence[Population],
    analyses: Sequence[WorkingModel],
    rule: Rule | InvalidScheme,
    request: Request,
    problem: Problem | None,
    tested: Sequence[SelectionModel],
    estimates: bool,
) -> WaveEngine:
    if isinstance(rule, InvalidScheme):
        raise DesignError("An invalid scheme is simulated for one outcome and one wave.")
    problem = problem or Problem.of(first.population.draws, None, request)
    law = (
        joint_law(problem)
        if problem.has_several_outcomes
        else JointScores.single(len(first.analysis.terms.names["psi"]))
    )
    return WaveEngine(
        **vars(first),
        populations=JointPopulation(populations),
        fieldworks=[WaveFieldwork(own, rule, request, tested[0].g) for own in populations],
        analyses=analyses,
        estimators=[
            Estimator(own, problem.target_of(own.draws)) for own in populations if estimates
        ],
        looks=Looks.at(information_fractions(problem, rule), law, request.spending),
    ).prepared()


def _accuracy(engine: WaveEngine, tally: WaveTally) -> pd.DataFrame:
    pairs = zip(engine.populations.parts, engine.estimators, strict=True)
    labels = [(part.draws.model.outcome, name) for part, own in pairs for name in own.names]
    return accuracy_table(tally.estimates, labels)


def _accuracy_later(make: Callable[[], WaveEngine], workers: int | None) -> pd.DataFrame:
    """The paper's simulation has no estimates, so they are simulated when they are asked for."""
    engine = make()
    engine = replace(engine, replicates=min(engine.replicates, ESTIMATED))
    return _accuracy(engine, _run(engine, workers, None, progress=False))


def _of_whole_study(populations: Sequence[Population], request: Request) -> list[str]:
    notes, studies = [], [own.draws.study for own in populations]
    if len(request.waves) > 1:
        notes.append(
            "Each study stopped at its first rejection, with boundaries at the planned "
            "information. The estimates are those at the stop, with intervals that allow for it."
        )
    if len(populations) > 1:
        notes.append(
            "Each outcome followed its own model. The outcomes, who lacks them, and their values "
            "of psi were correlated about as the outcomes and their gaps were at stage one."
        )
    if any(study is not None and study.skipped.any() for study in studies):
        notes.append(
            "Skipped items were generated like the other missing values. The estimates take them "
            "as missing at random, and their bias includes what that costs."
        )
    return notes


def _empirical_note(truth: Any, design: Any, request: Request) -> str:
    text = "This power rests on the wide default prior of psi, and real effects are mostly smaller."
    own = isinstance(design, Design) and design.source is truth
    if own and design.request == request:
        return f"{text} Under the empirical prior it is about {design.empirical_power:.3f}."
    return f"{text} For a figure to plan by, fit with priors={{'psi': 'empirical'}}."


def _analysis(
    population: Population,
    model: SelectionModel,
    budget: Budget,
    method: Literal["lrt", "score"] | None,
    is_one_of_several: bool,
    estimates: bool,
) -> tuple[WorkingModel, list[str]]:
    if method is not None:
        require_choice("method", method, ("lrt", "score"))
    draws, survey = population.draws, population.draws.covariates.survey_design
    if method_for(method, survey) == "lrt":
        text = "Each study was tested with the likelihood ratio test, which ignores the survey."
        notes: list[str] = [Note(text, severity=Severity.WARNING)] if survey else []
        return WorkingModel(population, model, is_one_of_several=is_one_of_several), notes
    missing = draws.n * draws.take(draws.spaced(20)).missing_probability(draws.typical_units).mean()
    contacts = budget.n_recover or (budget.c1 or 1.0) * missing
    if budget.money is not None:
        contacts = min(budget.money / budget.costs(population.pool).mean(), missing)
    events = min(contacts * budget.answering(population.pool).mean(), draws.n - missing)
    text = f"Each study was tested with the {'design-based ' * bool(survey)}score test."
    return ScoreAnalysis(
        population, model, events, is_one_of_several=is_one_of_several, estimates=estimates
    ), [text]


def _notes(rule: Rule | InvalidScheme, tally: Tally, answer_rate: Any) -> list[str]:
    notes: list[str] = []
    if isinstance(rule, InvalidScheme):
        notes.append(
            "This scheme is INVALID: its sample does not follow the model that is fitted, so its "
            "estimates are biased and its rejections are no evidence of MNAR."
        )
    if tally.failed:
        notes.append(
            f"{tally.failed:,} of {tally.studies:,} studies had no test, as mnar_test would "
            "refuse them (separation, no convergence, or nobody to compare). They count as not "
            "rejecting, and are left out of the bias and MSE. More follow-ups or fewer terms "
            "make this rarer."
        )
    if tally.short:
        notes.append(
            f"{tally.short:,} of {tally.studies:,} studies had fewer missing units than the budget "
            "asks for, in all or in the region's categories. They contacted all that there were."
        )
    if tally.enlarged > 0.95 * tally.studies:
        text = (
            "The region is too small for the budget, and nearly every study enlarged it. The "
            "results are those of the enlarged regions."
        )
        notes.append(Note(text, Kind.SMALL_REGION))
    if callable(answer_rate):
        notes.append("Each contact answered with its own probability, whatever its outcome.")
    elif answer_rate < 1:
        notes.append(f"Each contact answered with probability {answer_rate:g}, at random.")
    return notes
