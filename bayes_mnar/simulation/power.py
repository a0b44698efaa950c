"""`simulate_power`: a design's power, and the error of its estimates, over whole studies.

This file checks the arguments, chooses between the engine for one test and that for several waves
or outcomes, and turns the sums that it returns into a `Simulation`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.aliases import PerUnit
from bayes_mnar.design import Design
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.design_sources import get_first_draws
from bayes_mnar.design.designer import get_request, get_rule
from bayes_mnar.design.joint_power import build_joint_scores, compute_information_fractions
from bayes_mnar.design.outcome_importance import has_other_contactable_units
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.request import Request
from bayes_mnar.display import Result
from bayes_mnar.errors import DesignError, require_choice
from bayes_mnar.hypothesis_tests.joint_scores import JointScores
from bayes_mnar.hypothesis_tests.looks import Looks, Spending
from bayes_mnar.hypothesis_tests.methods import choose_method
from bayes_mnar.model.region import Rule
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.notes import Kind, Note, Severity, drop_notes
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import DaskClient, resolve_seed
from bayes_mnar.parameter_draws.draws import DrawSource
from bayes_mnar.parameter_draws.empirical_prior import classify_psi_prior
from bayes_mnar.parameter_draws.posteriors import Posteriors
from bayes_mnar.plots.designs import plot_rejections
from bayes_mnar.simulation.accuracy import AccuracySums, Estimator, build_accuracy_table
from bayes_mnar.simulation.batch_tests import ScoreAnalysis, WorkingModel, has_same_mechanism
from bayes_mnar.simulation.correlated_outcomes import JointPopulation
from bayes_mnar.simulation.engine import PVALUE_BIN_EDGES, Engine, Schedule, Tally, sum_blocks
from bayes_mnar.simulation.stages import Fieldwork, InvalidScheme, Population
from bayes_mnar.simulation.waves import (
    MAX_ESTIMATED_STUDIES,
    Boundaries,
    WaveEngine,
    WaveFieldwork,
    WaveTally,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEARLY_ALL_STUDIES = 0.95
"""A region that more than this share of the studies enlarge is called too small."""
_N_TYPICAL_DRAWS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """The results of many simulated studies. Standard errors are Monte Carlo errors.

    `simulate_power` returns it. `bias`, `mse` and their standard errors are numbers for a scalar
    psi, and otherwise series by term. They are NaN if the analysis model has no coefficient that
    corresponds to the true psi.
    """

    design: str
    """The label of the rule for recovery."""
    budget: Budget
    """The contacts or the money."""
    alpha: float
    """The level of the test."""
    seed: int
    """The seed that gives these results again."""
    valid: bool
    """False for an `InvalidScheme`, whose test does not hold its level."""
    null_is_true: bool
    """Whether the truth has psi = 0, so that `power` is the Type I error."""
    notes: tuple[str, ...]
    _tally: Tally
    _coefficient_labels: pd.MultiIndex
    outcomes: tuple[str, ...] = ()
    """The first is the one whose psi is described."""
    _wave_tally: WaveTally | None = None
    _compute_accuracy: Callable[[], pd.DataFrame] | None = None
    _default_prior_caveat: str | None = None

    @property
    def replicates(self) -> int:
        """The number of studies."""
        return self._tally.n_studies

    @property
    def power(self) -> float:
        """The share of *all* studies that rejected psi = 0. A failed fit rejects nothing."""
        return self._tally.n_rejected / self.replicates

    @property
    def power_se(self) -> float:
        """The standard error of `power`."""
        return _compute_binomial_se(self.power, self.replicates)

    @property
    def failed(self) -> int:
        """How many studies had no test, because `mnar_test` would refuse them.

        The causes are no convergence, separation in psi, no estimable term of psi, and a sample
        without respondents or without recovered units. A failed study counts as not rejecting, and
        is left out of the bias and the MSE. With several outcomes or waves, a separated test keeps
        its p-value, and only its estimate is left out. A rare category in which nobody was
        recovered does not make a study fail.
        """
        return self._tally.n_failed

    @property
    def enlarged(self) -> float:
        """The share of studies whose region had to be enlarged to hold n* missing units.

        About half is normal for an optimal region.
        """
        return self._tally.n_enlarged / self.replicates

    @property
    def short(self) -> float:
        """The share of studies with fewer missing units to contact than the budget asked for."""
        return self._tally.n_short / self.replicates

    @property
    def contacted(self) -> float:
        """The mean of n*, or with waves of the contacts made until the study stopped."""
        return self._tally.n_contacts / self.replicates

    @property
    def most_contacted(self) -> float:
        """The mean of n*, had all the waves gone out."""
        if self._wave_tally is None:
            return self.contacted
        return self._wave_tally.n_planned_contacts / self.replicates

    @property
    def stopped(self) -> pd.Series:
        """The share of the studies that ended at each wave."""
        tally = self._wave_tally
        shares = [1.0] if tally is None else tally.n_stopped / self.replicates
        return pd.Series(shares, pd.RangeIndex(1, len(shares) + 1, name="wave"), name="stopped")

    @property
    def by_outcome(self) -> pd.Series:
        """Each outcome's share of studies beyond the joint boundary, had all waves gone out."""
        tally = self._wave_tally
        shares = [self.power] if tally is None else tally.n_crossed / self.replicates
        return pd.Series(shares, pd.Index(self.outcomes, name="outcome"), name="adjusted power")

    @cached_property
    def accuracy(self) -> pd.DataFrame:
        """Each estimate's bias, standard error and coverage, over at most 2,000 of the studies.

        ``se`` is the standard deviation of the estimates, ``stated se`` the mean of their reported
        standard errors, and ``coverage`` that of the 95% interval. ``studies`` counts the studies
        that had an estimate. A study has none if some units could not be selected, as outside a
        region. With one outcome and one wave, this table is simulated on first use.
        """
        if self._compute_accuracy is None:
            raise DesignError(
                "An invalid scheme gives no estimates. Simulate a design or a region."
            )
        return self._compute_accuracy()

    @property
    def estimates(self) -> pd.DataFrame:
        """The mean, bias and MSE of each of lam and psi, over the studies that estimated it."""
        n_estimates, estimate_total, estimate_squares = self._tally.estimate_sums
        n_errors, error_total, error_squares, error_fourth_powers = self._tally.error_sums
        columns = {
            **_summarise_mean("mean", n_estimates, estimate_total, estimate_squares),
            **_summarise_mean("bias", n_errors, error_total, error_squares),
            **_summarise_mean("mse", n_errors, error_squares, error_fourth_powers),
            "studies": n_estimates.astype(int),
        }
        return pd.DataFrame(columns, index=self._coefficient_labels)

    def _get_psi_column(self, column: str) -> float | pd.Series:
        """Return a column of `estimates` for psi: a number for one term, and else a series."""
        values = self.estimates.loc["psi", column]
        return float(values.iloc[0]) if len(values) == 1 else values

    @property
    def bias(self) -> float | pd.Series:
        """The mean of psi_hat - psi."""
        return self._get_psi_column("bias")

    @property
    def bias_se(self) -> float | pd.Series:
        """The standard error of `bias`."""
        return self._get_psi_column("bias_se")

    @property
    def mse(self) -> float | pd.Series:
        """The mean of (psi_hat - psi)^2."""
        return self._get_psi_column("mse")

    @property
    def mse_se(self) -> float | pd.Series:
        """The standard error of `mse`."""
        return self._get_psi_column("mse_se")

    @property
    def measure(self) -> str:
        """What the share of rejections is called under this truth."""
        return "Type I error" if self.null_is_true else "power"

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the share of studies that reject, against the level of the test."""
        shares = np.append(0, self._tally.histogram.cumsum()) / self.replicates
        return plot_rejections(PVALUE_BIN_EDGES, shares, (self.alpha, self.power), self.design, ax)

    @property
    def title(self) -> str:
        """The number of studies, the rule and the budget."""
        return f"{self.replicates:,} simulated studies: {self.design}; {self.budget}"

    def to_frame(self) -> pd.DataFrame:
        """Return each figure of the simulation with any Monte Carlo standard error."""
        rows = {self.measure: (self.power, self.power_se)}
        if len(self.outcomes) > 1:
            for name, share in self.by_outcome.items():
                se = _compute_binomial_se(share, self.replicates)
                rows[f"{name}: adjusted {self.measure}"] = share, se
        for term, row in self.estimates.loc["psi"].iterrows():
            rows[f"bias of psi[{term}]"] = row["bias"], row["bias_se"]
            rows[f"MSE of psi[{term}]"] = row["mse"], row["mse_se"]
        rows["units contacted, mean"] = self.contacted, np.nan
        if len(self.stopped) > 1:
            rows["units contacted, at most"] = self.most_contacted, np.nan
        if self._wave_tally is not None:  # Otherwise the accuracy would need a further simulation.
            rows |= self._list_accuracy_rows()
        rows["share of regions enlarged"] = self.enlarged, np.nan
        rows["failed fits"] = self.failed, np.nan
        return pd.DataFrame.from_dict(rows, orient="index", columns=["value", "standard error"])

    def _list_accuracy_rows(self) -> dict[str, tuple[float, float]]:
        """Return each estimate's bias, standard error and coverage, as rows for `to_frame`."""
        rows = {}
        for (outcome, name), row in self.accuracy.dropna().iterrows():
            estimate = f"the mean of {outcome}" if name == "mean" else f"{name} for {outcome}"
            coverage_se = _compute_binomial_se(row["coverage"], row["studies"])
            rows[f"bias of {estimate}"] = row["bias"], row["bias_se"]
            rows[f"standard error of {estimate}"] = row["se"], np.nan
            rows[f"coverage of {estimate}"] = row["coverage"], coverage_se
        return rows

    def conclusion(self) -> str:
        """State how often the test rejected, and with waves how many contacts a study made."""
        verdict = "wrongly rejected MAR" if self.null_is_true else "detected MNAR"
        result = (
            f"At the {100 * self.alpha:g}% level, the test {verdict} in {self.power:.1%} of the "
            f"studies (standard error {100 * self.power_se:.2g} percentage points)."
        )
        sentences = [result, *self._list_key_sentences()]
        if len(self.stopped) > 1:
            sentences.append(
                f"A study made {self.contacted:,.0f} contacts on average, of "
                f"{self.most_contacted:,.0f} at most."
            )
        return " ".join(sentences)

    def _list_key_sentences(self) -> list[str]:
        sentences = []
        if not self.valid:
            sentences.append("The scheme is invalid, so its rejections are not evidence of MNAR.")
        if self._default_prior_caveat is not None:
            sentences.append(self._default_prior_caveat)
        if self.failed:
            sentences.append(
                f"{self.failed:,} of {self.replicates:,} studies had no test, and count as not "
                "rejecting."
            )
        return sentences


def _compute_binomial_se(share: float, n_studies: float) -> float:
    return math.sqrt(share * (1 - share) / n_studies)


def _summarise_mean(name: str, count: Floats, total: Floats, squares: Floats) -> dict[str, Floats]:
    """Return the columns `name` and `name`_se: a mean and its standard error, from its sums."""
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = total / count
        df = np.where(count > 1, count - 1, np.nan)
        variance_of_mean = np.maximum(squares / count - mean**2, 0) / df
    return {name: mean, f"{name}_se": np.sqrt(variance_of_mean)}


def simulate_power(
    truth: DrawSource | Posteriors,
    design: Design | Rule | InvalidScheme,
    *,
    c1: float | None = None,
    n_recover: int | None = None,
    replicates: int = 10_000,
    alpha: float | None = None,
    model: SelectionModel | None = None,
    answer_rate: PerUnit | None = None,
    method: Literal["lrt", "score"] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    client: DaskClient | None = None,
    progress: bool | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
    target: str | None = None,
) -> Simulation:
    """Run the whole two-stage study many times: generate, follow up, fit and test.

    Parameters
    ----------
    truth : Scenario, Resampled, Posterior, Posteriors or draws
        What generates the studies. With several draws each study takes one, so the power is their
        mean. `Resampled` draws real rows with their own outcomes. A survey keeps its own rows, and
        a posterior's clusters have the intracluster correlation of stage one.
    design : Design, Region or InvalidScheme
        The rule for recovery, which may have been made for other parameters. It is the same in
        every study.
    c1, n_recover : float or int, optional
        The budget. The default is the design's own, which may be in money. A region has none.
    replicates : int, default 10000
        The number of studies.
    alpha : float, optional
        The level of the test. The default is the design's own, and for a region 0.05.
    model : SelectionModel, optional
        The model that each study is tested with, for a single outcome. The default is the truth's,
        and a note says so if the design's differs.
    answer_rate : float, array-like or callable, optional
        The probability that a contact answers, whatever its outcome. The default is the design's.
    method : {"lrt", "score"}, optional
        The paper's likelihood ratio test, or the score test, which is much slower. The default is
        the first, or under a survey the second.
    seed : int, optional
        Fixes the result, for any `workers` or `client`. With one seed, truth and number of
        replicates, every design is applied to the same studies, so the errors of two results are
        correlated. Without a seed, the result records the one that was drawn.
    workers : int, optional
        The number of threads. The default is one for each core.
    client : dask.distributed.Client, optional
        A cluster to run on. It needs the ``dask`` extra.
    progress : bool, optional
        Whether to show a progress bar.
    waves, spending, target : optional
        As in `robust_design`. The defaults are the design's own. A study stops at its first
        rejection, unless the design stops for precision. It then takes all its waves.

    Returns
    -------
    Simulation
        The share of rejections, and the bias and MSE of psi, with their Monte Carlo errors. Its
        `accuracy` has each estimate's bias, standard error and coverage.

    Notes
    -----
    To simulate the Type I error, give a truth with psi = 0.

    Some things are fixed once for all the studies, although a real study would take them from its
    own rows: the knots and centres of transforms, the standard deviations by which a region is
    enlarged, and the boundaries of the interim analyses. A covariate distribution is replaced by at
    least 32,768 equally likely points, so rarer tails are cut off.

    With waves or several outcomes, a sum of money is spent on average, and not exactly. Several
    outcomes are joined by a normal copula, with about the correlations of stage one. Under a survey
    the rows are fixed, so the intervals tend to cover too often.

    Examples
    --------
    >>> from bayes_mnar import Region, load_scenario
    >>> truth = load_scenario("example1")
    >>> round(simulate_power(truth, Region({"x": (None, 2.9)}), c1=0.3, seed=1).power, 1)
    0.6
    """
    return _run_simulation(
        truth,
        design,
        replicates,
        model=model,
        method=method,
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


def simulate_power_only(
    truth: DrawSource | Posteriors, design: Design, replicates: int, **options: Any
) -> float:
    """Simulate the power alone, with any other `options` of `simulate_power`.

    One outcome's batches take their draws by strata of psi, and the target is not estimated.
    """
    simulation = _run_simulation(
        truth, design, replicates, progress=False, is_for_power_only=True, **options
    )
    return simulation.power


@dataclass(frozen=True, eq=False)
class _Setup:
    """The checked parts of a simulation. The sequences have an item for each outcome."""

    populations: Sequence[Population]
    models: Sequence[SelectionModel]
    """The models that the studies are tested with."""
    analyses: Sequence[WorkingModel]
    rule: Rule | InvalidScheme
    request: Request
    problem: Problem | None
    """The design problem, if the truth is the posteriors of several outcomes."""
    schedule: Schedule

    def build_wave_engine(self, *, with_estimates: bool) -> WaveEngine:
        """Build the engine for several waves or outcomes, with looks at the planned information."""
        rule, request = self.rule, self.request
        if isinstance(rule, InvalidScheme):
            raise DesignError("An invalid scheme is simulated for one outcome and one wave.")
        problem = self.problem or Problem.from_source(self.populations[0].draws, None, request)
        if problem.has_several_outcomes:
            scores = build_joint_scores(problem)
        else:
            scores = JointScores.for_one_outcome(len(self.analyses[0].terms.names["psi"]))

        joint_population = JointPopulation(self.populations)
        link = self.models[0].g
        fieldworks = [
            WaveFieldwork(population, rule, request, link) for population in self.populations
        ]
        estimators = []
        if with_estimates:
            for population in self.populations:
                estimators.append(Estimator(population, problem.get_target(population.draws)))
        looks = Looks.from_fractions(
            compute_information_fractions(problem, rule), scores, request.spending
        )
        return WaveEngine(
            joint_population,
            fieldworks,
            self.analyses,
            estimators,
            Boundaries.from_looks(looks, request.alpha),
            request.alpha,
            self.schedule,
            stops_at_rejection=not request.stops_for_precision,
        )


def _run_simulation(
    truth: DrawSource | Posteriors,
    design: Design | Rule | InvalidScheme,
    replicates: int,
    *,
    model: SelectionModel | None = None,
    method: Literal["lrt", "score"] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    client: DaskClient | None = None,
    progress: bool | None = None,
    is_for_power_only: bool = False,
    **request_options: Any,
) -> Simulation:
    """Do the work of `simulate_power`. The `request_options` go to the `Request`."""
    rule = design if isinstance(design, InvalidScheme) else get_rule(design)
    request = Request.from_arguments(get_first_draws(truth), get_request(design), **request_options)
    problem, sources = _split_truth_by_outcome(truth, request)
    populations = [Population(source, stratified=is_for_power_only) for source in sources]
    models = _choose_analysis_models(populations, model)
    has_several_tests = len(populations) > 1 or len(request.waves) > 1
    build_analysis = partial(
        _build_analysis,
        budget=request.budget,
        method=method,
        is_one_of_several=has_several_tests,
        with_estimates=has_several_tests or not is_for_power_only,
    )
    analyses = list(map(build_analysis, populations, models))
    first = populations[0]
    fieldwork = Fieldwork(first, rule, request.budget, models[0].g)
    n_studies = limits.require_whole_number("replicates", replicates, maximum=limits.MAX_REPLICATES)
    schedule = Schedule(n_studies, first.draws.n, resolve_seed(seed))
    setup = _Setup(populations, models, analyses, rule, request, problem, schedule)

    wave_tally = None
    compute_accuracy = None
    if has_several_tests or has_other_contactable_units(first.draws.study):
        wave_engine = setup.build_wave_engine(with_estimates=not is_for_power_only)
        wave_tally = sum_blocks(
            wave_engine.run_block,
            schedule.n_blocks,
            workers=workers,
            client=client,
            progress=progress,
        )
        tally = wave_tally.overall
        compute_accuracy = partial(_tabulate_accuracy, wave_engine, wave_tally)
    else:
        engine = Engine(first, fieldwork, analyses[0], request.alpha, schedule)
        tally = sum_blocks(
            engine.run_block, schedule.n_blocks, workers=workers, client=client, progress=progress
        )
        if not isinstance(rule, InvalidScheme):
            compute_accuracy = partial(_simulate_accuracy, setup, workers)

    notes = _collect_notes(truth, setup, tally)
    prior_caveat = None
    if any(classify_psi_prior(source) == "default" for source in sources):
        prior_caveat = _describe_default_prior(truth, design, request)
        notes.append(prior_caveat)
    if request.stops_for_precision and len(request.waves) > 1:
        notes.append(
            "The design stops for precision, and not for the test. Every simulated study took all "
            "its waves."
        )
    if model is None:
        notes += _describe_model_mismatch(design, models)
    simulation = _build_simulation(setup, tally, wave_tally, compute_accuracy, notes)
    return replace(simulation, _default_prior_caveat=prior_caveat)


def _split_truth_by_outcome(
    truth: DrawSource | Posteriors, request: Request
) -> tuple[Problem | None, list[DrawSource]]:
    """Return the joint design problem, if the truth has one, and each outcome's source of draws."""
    if not isinstance(truth, Posteriors):
        return None, [truth]
    problem = Problem.from_source(truth, None, request)
    return problem, [outcome.source for outcome in problem.outcomes]


def _choose_analysis_models(
    populations: Sequence[Population], model: SelectionModel | None
) -> list[SelectionModel]:
    """Return the model that each outcome is tested with: the user's, or else the true one."""
    if model is None:
        return [population.draws.model for population in populations]
    if len(populations) > 1:
        raise DesignError("model= is for one outcome. Simulate from that outcome's posterior.")
    return [require_model(model)]


def _build_analysis(
    population: Population,
    model: SelectionModel,
    *,
    budget: Budget,
    method: Literal["lrt", "score"] | None,
    is_one_of_several: bool,
    with_estimates: bool,
) -> WorkingModel:
    """Build one outcome's test: the paper's by default, and under a survey the score test."""
    if method is not None:
        require_choice("method", method, ("lrt", "score"))
    if choose_method(method, population.draws.covariates.survey_design) == "lrt":
        return WorkingModel(population, model, is_one_of_several=is_one_of_several)
    return ScoreAnalysis(
        population,
        model,
        _predict_events(population, budget),
        is_one_of_several=is_one_of_several,
        with_estimates=with_estimates,
    )


def _predict_events(population: Population, budget: Budget) -> float:
    """Return the expected number of recovered units or of respondents, whichever is smaller."""
    draws = population.draws
    typical_draws = draws.take(draws.space_evenly(_N_TYPICAL_DRAWS))
    n_missing = draws.n * typical_draws.compute_missing_probability(draws.typical_units).mean()
    if budget.money is None:
        n_contacts = budget.n_recover or (budget.c1 or 1.0) * n_missing
    else:
        n_contacts = min(budget.money / budget.compute_costs(population.pool).mean(), n_missing)
    n_recovered = n_contacts * budget.compute_answer_rates(population.pool).mean()
    return min(n_recovered, draws.n - n_missing)


def _build_simulation(
    setup: _Setup,
    tally: Tally,
    wave_tally: WaveTally | None,
    compute_accuracy: Callable[[], pd.DataFrame] | None,
    notes: Sequence[str],
) -> Simulation:
    """Put the sums over the studies together with a description of what was simulated."""
    term_names = setup.analyses[0].terms.names
    labels = [(parameter, term) for parameter in ("lam", "psi") for term in term_names[parameter]]
    return Simulation(
        design=setup.rule.label,
        budget=setup.request.budget,
        alpha=setup.request.alpha,
        seed=setup.schedule.seed,
        valid=not isinstance(setup.rule, InvalidScheme),
        null_is_true=not any(population.draws.psi.any() for population in setup.populations),
        notes=tuple(notes),
        _tally=tally,
        _coefficient_labels=pd.MultiIndex.from_tuples(labels, names=["parameter", "term"]),
        outcomes=tuple(model.outcome for model in setup.models),
        _wave_tally=wave_tally,
        _compute_accuracy=compute_accuracy,
    )


def _tabulate_accuracy(engine: WaveEngine, tally: WaveTally) -> pd.DataFrame:
    """Return the table of `Simulation.accuracy`, from the sums that this engine gave."""
    populations = engine.joint_population.populations
    labels = []
    for population, estimator in zip(populations, engine.estimators, strict=True):
        labels += [(population.draws.model.outcome, name) for name in estimator.names]
    return build_accuracy_table(AccuracySums(*tally.accuracy_sums), labels)


def _simulate_accuracy(setup: _Setup, workers: int | None) -> pd.DataFrame:
    """Simulate the estimates when they are asked for, since the paper's simulation has none."""
    schedule = replace(
        setup.schedule, n_studies=min(setup.schedule.n_studies, MAX_ESTIMATED_STUDIES)
    )
    engine = replace(setup, schedule=schedule).build_wave_engine(with_estimates=True)
    tally = sum_blocks(
        engine.run_block, schedule.n_blocks, workers=workers, client=None, progress=False
    )
    return _tabulate_accuracy(engine, tally)


def _collect_notes(truth: DrawSource | Posteriors, setup: _Setup, tally: Tally) -> list[str]:
    """Return the truth's notes, and then those on the test, the fieldwork and the whole study."""
    return [
        *drop_notes(getattr(truth, "notes", ()), Kind.POSTERIOR_ONLY),
        *_describe_method(setup.analyses[0], setup.populations[0]),
        *_describe_fieldwork(setup.rule, tally, setup.request.budget),
        *_describe_waves_and_outcomes(setup.populations, setup.request),
    ]


def _describe_method(analysis: WorkingModel, population: Population) -> list[str]:
    """Name the test if it is the score test, and warn if it ignores a survey."""
    has_survey = bool(population.draws.covariates.survey_design)
    if isinstance(analysis, ScoreAnalysis):
        name = "design-based score test" if has_survey else "score test"
        return [f"Each study was tested with the {name}."]
    if has_survey:
        text = "Each study was tested with the likelihood ratio test, which ignores the survey."
        return [Note(text, severity=Severity.WARNING)]
    return []


def _describe_fieldwork(rule: Rule | InvalidScheme, tally: Tally, budget: Budget) -> list[str]:
    """Note an invalid scheme, studies that failed, fell short or enlarged, and any nonresponse."""
    notes: list[str] = []
    if isinstance(rule, InvalidScheme):
        notes.append(
            "This scheme is INVALID: its sample does not follow the model that is fitted, so its "
            "estimates are biased and its rejections are no evidence of MNAR."
        )
    if tally.n_failed:
        notes.append(
            f"{tally.n_failed:,} of {tally.n_studies:,} studies had no test, because mnar_test() "
            "would refuse them (separation, no convergence, or an empty comparison group). They "
            "count as not rejecting, and are left out of the bias and MSE. More follow-ups or "
            "fewer terms make this rarer."
        )
    if tally.n_short:
        notes.append(
            f"{tally.n_short:,} of {tally.n_studies:,} studies had fewer missing units than the "
            "budget asks for, in total or in the region's categories. Those studies contacted "
            "every eligible unit."
        )
    if tally.n_enlarged > _NEARLY_ALL_STUDIES * tally.n_studies:
        text = (
            "The region is too small for the budget, and nearly every study enlarged it. The "
            "results are those of the enlarged regions."
        )
        notes.append(Note(text, Kind.SMALL_REGION))
    if callable(budget.answer_rate):
        notes.append("Each contact answered with its own probability, whatever its outcome.")
    elif budget.answer_rate < 1:
        notes.append(f"Each contact answered with probability {budget.answer_rate:g}, at random.")
    return notes


def _describe_waves_and_outcomes(populations: Sequence[Population], request: Request) -> list[str]:
    """Say how early stopping, several outcomes and skipped items were simulated, if at all."""
    notes = []
    studies = [population.draws.study for population in populations]
    if len(request.waves) > 1:
        notes.append(
            "Each study stopped at its first rejection, using boundaries for the planned "
            "information. The estimates are those at the stop, and their intervals allow for the "
            "interim analyses."
        )
    if len(populations) > 1:
        notes.append(
            "Each outcome followed its own model. The outcomes, their missingness and their "
            "values of psi had about the same correlations as at stage one."
        )
    if any(study is not None and study.skipped.any() for study in studies):
        notes.append(
            "Skipped items were generated in the same way as the other missing values. The "
            "estimates treat them as missing at random, and the bias includes the effect of that "
            "assumption."
        )
    return notes


def _describe_default_prior(
    truth: DrawSource | Posteriors, design: Design | Rule | InvalidScheme, request: Request
) -> str:
    """Say that the default prior overstates the power, and give a better figure if one is known.

    The design knows that figure if it was made from this truth, for this request.
    """
    text = (
        "This power assumes the wide default prior of psi, and effects in real studies are mostly "
        "smaller."
    )
    if isinstance(design, Design) and design.source is truth and design.request == request:
        return f"{text} Under the empirical prior it is about {design.empirical_power:.3f}."
    return f"{text} For a realistic power, fit with priors={{'psi': 'empirical'}}."


def _describe_model_mismatch(
    design: Design | Rule | InvalidScheme, models: Sequence[SelectionModel]
) -> list[str]:
    """Note when the design was made for a mechanism with which no outcome was tested."""
    if any(has_same_mechanism(getattr(design, "model", model), model) for model in models):
        return []
    return [
        f"Each study was tested with the truth's model ({models[0].link}, "
        f"{models[0].missingness}), not the design's. Pass model=design.model to test as a "
        "plan of this design would."
    ]
