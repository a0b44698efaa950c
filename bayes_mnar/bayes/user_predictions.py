"""`from_predictive`: planning from the user's own model of the respondents."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import Derivatives, binary_terms
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.bayes.results import named_draws as labelled
from bayes_mnar.bayes.samplers import metropolis
from bayes_mnar.bayes.samplers.laplace import Density, approximate_given
from bayes_mnar.data.predictions import check_predictions, read_predictions
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.data.study import Study
from bayes_mnar.display import state_pvalue
from bayes_mnar.errors import ConvergenceWarning, FitError, ModelError, format_list, warn
from bayes_mnar.frames import as_pandas
from bayes_mnar.hypothesis_tests.methods import make_test, sample_of
from bayes_mnar.model.priors import Priors, PsiFrom, read_priors
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import ignore_progress, make_rng, resolve_seed
from bayes_mnar.parameter_draws.predictive import PredictiveDraws, Respondents

_FEWEST_EFFECTIVE, _MOST_DOMINATED = 10, 0.02
_OMITTED_LEVEL = 0.01
_CACHED_NUMBERS = 30_000_000


@dataclass(frozen=True, eq=False, repr=False)
class PredictivePosterior(labelled.OwnPosterior):
    """Draws of psi from its prior, and of lam given psi, over the user's own predictions."""

    draws: PredictiveDraws
    priors: Priors
    seed: int
    notes: tuple[str, ...]
    data_notes: tuple[str, ...]
    """Those of the notes that hold under any prior."""
    psi_from: PsiFrom = "follow-up"

    def refit(self, priors: Mapping[str, Any]) -> "PredictivePosterior":
        """The same predictions under other priors."""
        assert self.draws.study is not None
        respondents, count = self.draws.respondents, len(self.draws)
        return _fitted(
            self.draws.study, respondents, priors, count, self.seed, notes=self.data_notes
        )

    @property
    def title(self) -> str:
        return (
            f"Posterior from {self.draws.respondents.count:,} predictive draws of "
            f"{self.model.outcome!r} for each of {self.draws.n:,} units; logit missingness on "
            f"{self.model.missingness}"
        )

    def conclusion(self) -> str:
        nodes, pooled = len(self.draws.respondents.y), ""
        if self.draws.respondents.is_pooled:
            pooled = f" Each row's predictive draws are pooled in {nodes} bins."
        return (
            "Your model describes the respondents, and says nothing of psi, which keeps its prior. "
            f"lam is fitted given each value of psi.{pooled}"
        )


def from_predictive(
    model: SelectionModel,
    data: pd.DataFrame,
    predicted: Any,
    *,
    priors: Mapping[str, Any] | None = None,
    draws: int = 400,
    seed: int | None = None,
    drop_incomplete: bool = False,
) -> PredictivePosterior:
    """Plan from any model of the respondents, such as a hierarchical, hurdle or Bambi model.

    Parameters
    ----------
    model : SelectionModel
        The outcome, the covariates and the terms of missingness, with the logit link. Its own
        regression only sets the scale of the default prior of psi.
    data : pandas.DataFrame
        The study, with the outcome blank where it is missing.
    predicted : array of shape (draws, rows), DataArray or ArviZ data
        Predictive draws of the outcome, in its column's units, for every row of `data`, from a
        model that was fitted to the respondents. Rows are matched by position, or by the data's
        index if they are labelled with it. Category codes, which Bambi gives for a binary or
        ordinal outcome, are matched to the outcome's levels, with a note.
    priors : dict, optional
        Priors for ``"psi"`` and ``"lam"``, as for `fit`.
    draws : int, default 400
        The number of draws of psi and lam.
    seed : int, optional
        Fixes those draws.
    drop_incomplete : bool, default False
        Leave out, and count, the rows with a missing covariate.

    Returns
    -------
    PredictivePosterior
        A source for `robust_design`, `compare_designs`, `prior_sensitivity`, `required_budget`
        and `simulate_power`.

    References
    ----------
    Kim and Yu (2011), "A semiparametric estimation of mean functionals with nonignorable missing
    data", JASA 106, for the exponential tilting.

    Examples
    --------
    >>> import numpy as np, bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, _ = truth.generate(seed=1)
    >>> seen = data.dropna()
    >>> line = np.polynomial.Polynomial.fit(seen["x"], seen["y"], 1)
    >>> spread = (seen["y"] - line(seen["x"])).std()
    >>> predicted = np.random.default_rng(1).normal(line(data["x"]), spread, (1000, len(data)))
    >>> posterior = bm.from_predictive(truth.model, data, predicted, seed=1)
    >>> design = bm.robust_design(posterior, c1=0.3, shape="graded")
    >>> design.power > design.random.power
    True
    """
    if not require_model(model).g.is_logit:
        raise ModelError(
            f"from_predictive needs the logit link, not {model.link}: only there do the missing "
            "outcomes follow from the respondents' by reweighting. Use link='logit', or fit()."
        )
    study = read_study(model, data := as_pandas(data), drop_incomplete=drop_incomplete)
    outcomes, on_codes = read_predictions(predicted, study, data.index)
    notes = (*study.notes, *on_codes, *check_predictions(study, outcomes))
    notes += _omitted_notes(study, outcomes)
    count = limits.require_whole_number("draws", draws, 25, limits.MAX_DRAWS)
    return _fitted(
        study, Respondents.of(study, outcomes), priors, count, resolve_seed(seed), notes=notes
    )


def _omitted_notes(study: Study, outcomes: Floats) -> tuple[Note, ...]:
    """Warn if the predictions tell who is missing where w does not, as effects of groups can.

    The test would credit that to the outcome.
    """
    z = outcomes.mean(axis=0)[None]
    try:
        pvalue = make_test(sample_of(study, slice(None), study.units.w, z)).pvalue
    except FitError:
        return ()  # The check of w fails likewise, and says so.
    text = (
        f"Your predictions tell who is missing beyond the missingness model ({state_pvalue(pvalue)}). So "
        "your model holds something that it lacks, such as effects of groups, and the test can "
        "take that for MNAR. Add those columns to the SelectionModel's formula, as in C(site), or "
        "name sampled groups with survey=Survey(cluster=...)."
    )
    return (warn(text, kind=Kind.OMITTED),) if pvalue < _OMITTED_LEVEL else ()


def _fitted(
    study: Study,
    respondents: Respondents,
    priors: Any,
    count: int,
    seed: int,
    notes: tuple[str, ...],
) -> PredictivePosterior:
    stated = read_priors(priors)
    if others := set(stated) - {"psi", "lam"}:
        raise ModelError(
            f"Your own model takes the place of {format_list(sorted(others))}. Give priors for psi "
            "and lam alone."
        )
    standard = Standardisation(study)
    prior, size = JointPrior(standard, stated), standard.at["psi"].stop
    target = Density(prior, _Tilted(standard, respondents), size)
    approximation = approximate_given(
        target, prior.draw_psi(count, make_rng(seed, "psi")), ignore_progress
    )
    run = metropolis.correct(approximation, make_rng(seed, "lam"), ignore_progress, persist=False)
    natural = standard.natural(prior.values(approximation.positions(run.scores)))
    values = {"lam": natural[:, size:].copy(), "psi": natural[:, :size].copy()}
    made = PredictiveDraws(
        study.terms, study.covariates, len(study), values, study, respondents=respondents
    )
    own = _tail_notes(made)
    if not (approximation.converged and run.distance < 5 * metropolis.TOLERATED):
        text = (
            f"The draws of lam may be off by {run.distance:.0%} in total variation. Look for a "
            "category with almost no missing units or respondents, and merge it or drop its "
            "interactions. The design may be a poor one, but the test and the estimates stay valid."
        )
        own.append(warn(text, ConvergenceWarning))
    return PredictivePosterior(made, stated, seed, (*notes, *own), notes)


def _tail_notes(draws: PredictiveDraws) -> list[Note]:
    effective = np.array([draws.respondents.effective_draws(psi) for psi in draws.psi[:40]])
    least = min(_FEWEST_EFFECTIVE, draws.respondents.count / 10)
    if (share := np.mean(effective < least)) <= _MOST_DOMINATED:
        return []
    return [
        warn(
            f"Heavy tails: in {share:.0%} of the pairs of a row and a value of psi, the missing "
            f"outcome rests on an effective number of under {least:.0f} predictive draws. The "
            "test stays valid, but the design and its predicted power depend on chance. Narrow "
            "the prior of psi, or let missingness depend on a transform such as log1p of the "
            "outcome."
        )
    ]


class _Tilted:
    """The likelihood of who is missing: a logistic regression on w with the offset K(x)."""

    def __init__(self, standard: Standardisation, respondents: Respondents) -> None:
        self._standard, self._respondents = standard, respondents
        self._first, self.size = standard.at["psi"].stop, standard.at["lam"].stop
        self.count, self._missing = len(standard.study), standard.study.missing.astype(float)
        self.predictors = [standard.log_odds]
        self._offsets: dict[bytes, Floats] = {}

    def _at(self, point: Floats) -> tuple[float, Floats, Floats]:
        natural, first = self._standard.natural(point[: self.size]), self._first
        if (key := natural[:first].round(14).tobytes()) not in self._offsets:
            if len(self._offsets) * self.count > _CACHED_NUMBERS:
                self._offsets.clear()
            self._offsets[key] = self._respondents.tilted(natural[:first])[0]
        study = self._standard.study
        eta = natural[first:] @ study.units.w + self._offsets[key]
        return binary_terms(study.model.g, eta, self._missing)

    def total(self, values: Floats) -> Floats:
        return np.array([self._at(point)[0] for point in values])

    def gradient(self, point: Floats) -> tuple[float, Floats]:
        return self.derivatives(point)[:2]

    def derivatives(self, point: Floats) -> Derivatives:
        """psi is held fixed, so its entries are 0."""
        (value, slope, curvature), w, psi = self._at(point), self._standard.w, (self._first, 0)
        return value, np.pad(w @ slope, psi), np.pad((w * curvature) @ w.T, psi)
