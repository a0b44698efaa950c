"""`simulate_power`: a design's power, and the error of its estimates, over whole studies."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.design import Design
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.designer import request_of, rule_of
from bayes_mnar.design.request import Request
from bayes_mnar.display import Result
from bayes_mnar.errors import require_choice
from bayes_mnar.inference.methods import method_for
from bayes_mnar.model.region import Rule
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.notes import Kind, Note, Severity, without
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import progress_bar, resolve_seed
from bayes_mnar.plots.designs import plot_rejections
from bayes_mnar.simulation.batch_tests import ScoreAnalysis, WorkingModel, same_mechanism
from bayes_mnar.simulation.engine import LEVELS, Engine, Tally
from bayes_mnar.simulation.stages import Fieldwork, InvalidScheme, Population
from bayes_mnar.sources.empirical import planning_prior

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
        return math.sqrt(self.power * (1 - self.power) / self.replicates)

    @property
    def failed(self) -> int:
        """How many studies had no test: separation in psi, no convergence, or an empty group."""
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
        """The mean of n*."""
        return self._tally.contacted / self.replicates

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
        for term, row in self.estimates.loc["psi"].iterrows():
            rows[f"bias of psi[{term}]"] = row["bias"], row["bias_se"]
            rows[f"MSE of psi[{term}]"] = row["mse"], row["mse_se"]
        rows["units contacted, mean"] = self.contacted, np.nan
        rows["share of regions enlarged"] = self.enlarged, np.nan
        rows["failed fits"] = self.failed, np.nan
        return pd.DataFrame.from_dict(rows, orient="index", columns=["value", "standard error"])

    def conclusion(self) -> str:
        verdict = "raised a false alarm" if self.null_is_true else "detected MNAR"
        return (
            f"At the {100 * self.alpha:g}% level, the test {verdict} in {self.power:.1%} of the "
            f"studies (standard error {100 * self.power_se:.2g} points)."
        )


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
) -> Simulation:
    """Run the whole two-stage study many times: generate, follow up, fit and test.

    Parameters
    ----------
    truth : Scenario, Resampled, Posterior or draws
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

    Returns
    -------
    Simulation
        The share of rejections, and the bias and MSE of psi, with their Monte Carlo errors.

    Examples
    --------
    >>> from bayes_mnar import load_scenario
    >>> truth = load_scenario("example1")
    >>> round(simulate_power(truth, Region({"x": (None, 2.9)}), c1=0.3, seed=1).power, 1)
    0.6
    """
    population = truth if isinstance(truth, Population) else Population(truth)
    rule = design if isinstance(design, InvalidScheme) else rule_of(design)
    request = Request.of(
        population.draws, request_of(design), c1=c1, n_recover=n_recover, answer_rate=answer_rate,
        alpha=alpha,
    )  # fmt: skip
    budget = request.budget
    tested = population.draws.model if model is None else require_model(model)
    analysis, of_method = _analysis(population, tested, budget, method)
    engine = Engine(
        population,
        Fieldwork(population, rule, budget, tested.g),
        analysis,
        limits.whole_number("replicates", replicates, most=limits.REPLICATES),
        request.alpha,
        resolve_seed(seed),
    )
    with progress_bar("Simulating studies", engine.blocks, progress) as advance:
        tally = engine.run(workers, client, advance)
    notes = [*without(getattr(truth, "notes", ()), Kind.POSTERIOR_ONLY), *of_method]
    notes += _notes(rule, tally, budget.answer_rate)
    if planning_prior(truth) == "default":
        notes.append(_empirical_note(truth, design, budget, engine.alpha))
    if model is None and not same_mechanism(getattr(design, "model", tested), tested):
        notes.append(
            f"Each study was tested with the truth's model ({tested.link}, {tested.missingness}), "
            "not the design's. Pass model=design.model to test as a plan of this design would."
        )
    labels = [(name, term) for name in ("lam", "psi") for term in analysis.terms.names[name]]
    return Simulation(
        rule.label,
        budget,
        engine.alpha,
        engine.seed,
        not isinstance(rule, InvalidScheme),
        not population.draws.psi.any(),
        tuple(notes),
        tally,
        pd.MultiIndex.from_tuples(labels, names=["parameter", "term"]),
    )


def simulated_power(truth: Any, design: Design, replicates: int, **options: Any) -> float:
    """The power alone, from batches that take their draws by strata of psi."""
    population = Population(truth, stratified=True)
    return simulate_power(
        population, design, replicates=replicates, progress=False, **options
    ).power


def _empirical_note(truth: Any, design: Any, budget: Budget, alpha: float) -> str:
    text = "This power rests on the wide default prior of psi, and real effects are mostly smaller."
    own = isinstance(design, Design) and design.source is truth
    if own and (design.budget, design.request.alpha) == (budget, alpha):
        return f"{text} Under the empirical prior it is about {design.empirical_power:.3f}."
    return f"{text} For a figure to plan by, fit with priors={{'psi': 'empirical'}}."


def _analysis(
    population: Population,
    model: SelectionModel,
    budget: Budget,
    method: Literal["lrt", "score"] | None,
) -> tuple[WorkingModel, list[str]]:
    if method is not None:
        require_choice("method", method, ("lrt", "score"))
    draws, survey = population.draws, population.draws.covariates.survey_design
    if method_for(method, survey) == "lrt":
        text = "Each study was tested with the likelihood ratio test, which ignores the survey."
        return WorkingModel(population, model), [Note(text, severity=Severity.WARNING)] * bool(
            survey
        )
    missing = draws.n * draws.take(draws.spaced(20)).missing_probability(draws.typical_units).mean()
    contacts = budget.n_recover or (budget.c1 or 1.0) * missing
    if budget.money is not None:
        contacts = min(budget.money / budget.costs(population.pool).mean(), missing)
    events = min(contacts * budget.answering(population.pool).mean(), draws.n - missing)
    text = f"Each study was tested with the {'design-based ' * bool(survey)}score test."
    return ScoreAnalysis(population, model, events), [text]


def _notes(rule: Rule | InvalidScheme, tally: Tally, answer_rate: Any) -> list[str]:
    notes: list[str] = []
    if isinstance(rule, InvalidScheme):
        notes.append(
            "This scheme is INVALID: its sample does not follow the model that is fitted, so its "
            "estimates are biased and its rejections are no evidence of MNAR."
        )
    if tally.failed:
        notes.append(
            f"{tally.failed:,} of {tally.studies:,} studies had no test (separation in psi, no "
            "convergence, or nobody to compare). They count as not rejecting, and are left out of "
            "the bias and MSE. More follow-ups or fewer terms make this rarer."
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
