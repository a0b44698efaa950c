"""`from_predictive`: planning from the user's own model of the respondents.

Under the logit link, the missing outcomes have the respondents' distribution tilted by exp(z'psi).
Who is missing then follows a logistic regression on w alone, with an offset::

    logit P(M = 1 | x) = w'lam + K(x),  where  K(x) = log E[exp(z'psi) | x, M = 0]

The user's predictive draws give that expectation. psi is drawn from its prior, and lam from this
regression given each draw of psi.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_mnar import limits
from bayes_mnar.bayes.models.joint_prior import JointPrior, find_stratified_psi
from bayes_mnar.bayes.models.likelihood import (
    BinaryLikelihood,
    Derivatives,
    evaluate_binary_likelihood,
)
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.bayes.results.named_draws import UserPosterior
from bayes_mnar.bayes.samplers import metropolis
from bayes_mnar.bayes.samplers.laplace import Density, approximate_given_psi
from bayes_mnar.data.predictions import check_predictions, read_predictions
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.data.study import Study
from bayes_mnar.display import state_pvalue
from bayes_mnar.errors import ConvergenceWarning, FitError, ModelError, format_list, warn
from bayes_mnar.frames import as_pandas
from bayes_mnar.hypothesis_tests.methods import build_binary_sample, make_test
from bayes_mnar.model.priors import Priors, PsiFrom, read_priors
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import ignore_progress, make_rng, resolve_seed
from bayes_mnar.parameter_draws.predictive import PredictiveDraws, Respondents
from bayes_mnar.parameter_draws.sampling import Sampling

if TYPE_CHECKING:
    from bayes_mnar.bayes.compat import ArvizData

_MIN_DRAWS = 25
_OMITTED_TERM_LEVEL = 0.01
"""The level of the test of whether the predictions add to the missingness model."""
_N_DRAWS_FOR_TAIL_CHECK = 40
_MIN_EFFECTIVE_DRAWS = 10
_MAX_SHARE_DOMINATED = 0.02
"""So many of the pairs of a row and a psi may rest on too few predictive draws."""
_MAX_CACHED_NUMBERS = 30_000_000


@dataclass(frozen=True, eq=False, repr=False)
class PredictivePosterior(UserPosterior):
    """Draws of the missingness model, given your own predictions, from `from_predictive`.

    psi is drawn from its prior, and lam from its posterior given psi. The table has the mean,
    standard deviation and equal-tailed interval of each of their terms.

    Attributes
    ----------
    draws : PredictiveDraws
        The draws, as ``draws.psi`` and ``draws.lam``.
    priors : dict
        The priors that were specified.
    seed : int
        The seed that reproduces the draws.
    """

    draws: PredictiveDraws
    priors: Priors
    seed: int
    notes: tuple[str, ...]
    data_notes: tuple[str, ...]
    """Those of the notes that hold under any prior."""
    psi_from: PsiFrom = "follow-up"

    @property
    def title(self) -> str:
        """The heading of the printout."""
        return (
            f"Posterior from {self.draws.respondents.n_draws:,} predictive draws of "
            f"{self.model.outcome!r} for each of {self.draws.n:,} units; logit missingness "
            f"model on {self.model.missingness}"
        )

    def conclusion(self) -> str:
        """Say what was fitted, and whether the predictive draws were pooled."""
        text = (
            "Your model describes only the respondents, so psi keeps its prior, and lam is fitted "
            "given each value of psi."
        )
        respondents = self.draws.respondents
        if respondents.is_pooled:
            text += f" Each row's predictive draws are pooled in {len(respondents.y)} bins."
        return text

    @property
    def sampling(self) -> Sampling:
        """How the draws were made: those of psi are stratified."""
        return Sampling(find_stratified_psi(self.draws, self.priors))

    def refit(self, priors: Mapping[str, Any]) -> PredictivePosterior:
        """Fit again with the same predictions, under other priors."""
        assert self.draws.study is not None
        return _fit_missingness_model(
            self.draws.study,
            self.draws.respondents,
            priors,
            n_draws=len(self.draws),
            seed=self.seed,
            data_notes=self.data_notes,
        )


def from_predictive(
    model: SelectionModel,
    data: pd.DataFrame,
    predicted: ArrayLike | ArvizData,
    *,
    priors: Mapping[str, Any] | None = None,
    draws: int = 400,
    seed: int | None = None,
    drop_incomplete: bool = False,
) -> PredictivePosterior:
    """Plan from any model of the respondents, such as a hierarchical, hurdle or Bambi model.

    Under the logit link, the missing outcomes have the respondents' distribution times
    ``exp(z'psi)``, normalised. One fit of your model therefore serves every prior on psi. Up to 30
    distinct predicted values are kept as they are. Otherwise the draws are pooled in 32 bins.

    The test and the estimates do not use your model, so name all its covariates and groups in
    `model` too. A plan stores only `model`, so `update` uses that family, with a warning.

    Parameters
    ----------
    model : SelectionModel
        The outcome, the covariates and the terms of missingness, with the logit link. Its own
        regression only sets the scale of the default prior of psi.
    data : pandas.DataFrame
        The study, with the outcome blank where it is missing.
    predicted : array of shape (draws, rows), DataArray or ArviZ data
        Predictive draws of the outcome, in its column's units, for every row of `data`, from a
        model that was fitted to the respondents. Use 500 or more draws. ArviZ data need a
        ``predictions`` or ``posterior_predictive`` group. Rows are matched by position, or by the
        data's index if they are labelled with it. Category codes, which Bambi gives for a binary
        or ordinal outcome, are matched to the outcome's levels, with a note. The match is exact if
        the ArviZ data contain ``observed_data``. Otherwise the usual coding that best predicts the
        respondents is assumed.
    priors : dict, optional
        Priors for ``"psi"`` and ``"lam"``, as for `fit`.
    draws : int, default 400
        The number of draws of psi and lam.
    seed : int, optional
        Makes those draws reproducible.
    drop_incomplete : bool, default False
        Leave out, and count, the rows with a missing covariate.

    Returns
    -------
    PredictivePosterior
        A source for `robust_design`, `compare_designs`, `prior_sensitivity`, `required_budget`
        and `simulate_power`.

    Raises
    ------
    MnarError
        If the predictions have the wrong number of rows, order or scale, or are draws of the mean
        rather than of the outcome. A wrong order is detected only if they vary between rows.

    Warns
    -----
    MnarWarning
        In these cases. The first two can invalidate the test, so its result repeats them.

        - The predictions explain who is missing beyond the missingness model (p < 0.01). Add the
          terms of your model to the formula.
        - About 8% or more of a respondent's prediction comes from that respondent's own outcome,
          as with trees or tiny groups. Use out-of-fold draws.
        - The tails are so heavy that, for over 2% of the rows and values of psi, the reweighted
          draws have an effective sample size below 10.
        - The draws of lam have not converged. Drop any interactions of small groups from the
          missingness model.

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
            f"from_predictive() needs the logit link, not {model.link}, to derive the missing "
            "outcomes' distribution from the respondents'. Use link='logit', or fit()."
        )
    data = as_pandas(data)
    study = read_study(model, data, drop_incomplete=drop_incomplete)
    predictions, coding_notes = read_predictions(predicted, study, data.index)
    data_notes = (
        *study.notes,
        *coding_notes,
        *check_predictions(study, predictions),
        *_check_for_omitted_terms(study, predictions),
    )
    n_draws = limits.require_whole_number("draws", draws, _MIN_DRAWS, limits.MAX_DRAWS)
    respondents = Respondents.from_draws(study, predictions)
    return _fit_missingness_model(
        study, respondents, priors, n_draws=n_draws, seed=resolve_seed(seed), data_notes=data_notes
    )


def _fit_missingness_model(
    study: Study,
    respondents: Respondents,
    priors: Mapping[str, Any] | None,
    *,
    n_draws: int,
    seed: int,
    data_notes: tuple[str, ...],
) -> PredictivePosterior:
    """Draw psi from its prior, and lam given each psi by Laplace's approximation and Metropolis."""
    stated_priors = read_priors(priors)
    other_parameters = set(stated_priors) - {"psi", "lam"}
    if other_parameters:
        raise ModelError(
            f"Your own model takes the place of {format_list(sorted(other_parameters))}. Give "
            "priors for psi and lam alone."
        )
    standard = Standardisation(study)
    prior = JointPrior(standard, stated_priors)
    target = Density(prior, _TiltedLikelihood(standard, respondents), n_fixed=standard.n_psi_terms)
    psi = prior.draw_psi_positions(n_draws, make_rng(seed, "psi"))
    approximation = approximate_given_psi(target, psi, ignore_progress)
    run = metropolis.run_metropolis(
        approximation, make_rng(seed, "lam"), ignore_progress, may_give_up=True
    )

    natural = standard.to_natural(prior.to_standard_values(approximation.to_positions(run.scores)))
    values = {name: natural[:, standard.slices[name]].copy() for name in ("lam", "psi")}
    draws = PredictiveDraws(
        study.terms, study.covariates, len(study), values, study, respondents=respondents
    )
    fit_notes = _check_for_heavy_tails(draws)
    if not (approximation.converged and run.distance < 5 * metropolis.MAX_DISTANCE):
        message = (
            f"The draws of lam are inaccurate ({run.distance:.0%} in total variation), so the "
            "design may be inefficient. The test and the estimates stay valid. Merge any category "
            "with almost no missing units or respondents, or drop its interactions."
        )
        fit_notes.append(warn(message, ConvergenceWarning))
    return PredictivePosterior(draws, stated_priors, seed, (*data_notes, *fit_notes), data_notes)


def _check_for_omitted_terms(study: Study, predictions: Floats) -> list[Note]:
    """Warn if the mean predictions explain missingness beyond the missingness model's covariates.

    The test of MNAR would credit that to the outcome. `predictions` has the shape (draws, units).
    """
    mean_prediction = predictions.mean(axis=0)[None]
    try:
        pvalue = make_test(
            build_binary_sample(study, slice(None), study.units.w, mean_prediction)
        ).pvalue
    except FitError:
        return []  # The lack-of-fit check fails likewise, and reports it.
    if not pvalue < _OMITTED_TERM_LEVEL:
        return []
    message = (
        "Your predictions explain who is missing beyond the missingness model "
        f"({state_pvalue(pvalue)}), which the test can mistake for MNAR. Add your model's other "
        "covariates and groups to the formula, as in C(site), or declare sampled groups with "
        "survey=Survey(cluster=...)."
    )
    return [warn(message, kind=Kind.OMITTED)]


def _check_for_heavy_tails(draws: PredictiveDraws) -> list[Note]:
    """Warn if tilting by psi often leaves a row with only a few effective predictive draws."""
    respondents = draws.respondents
    checked_psi = draws.psi[:_N_DRAWS_FOR_TAIL_CHECK]
    n_effective = np.array([respondents.count_effective_draws(psi) for psi in checked_psi])
    min_effective = min(_MIN_EFFECTIVE_DRAWS, respondents.n_draws / 10)
    share_dominated = np.mean(n_effective < min_effective)
    if share_dominated <= _MAX_SHARE_DOMINATED:
        return []
    message = (
        "Heavy tails in the predictions make the design and its predicted power noisy, though the "
        f"test stays valid. The effective sample size is below {min_effective:.0f} in "
        f"{share_dominated:.0%} of the reweighted predictions. Narrow the prior of psi, or use "
        "log1p of the outcome in missingness=."
    )
    return [warn(message)]


class _TiltedLikelihood:
    """The `Likelihood` of who is missing: a logistic regression on w with the offset K(x)."""

    def __init__(self, standard: Standardisation, respondents: Respondents) -> None:
        self.size = standard.slices["lam"].stop
        self.count = len(standard.study)
        self.predictors = [standard.log_odds]
        self._standard = standard
        self._respondents = respondents
        self._response = standard.study.missing.astype(float)
        self._offset_by_psi: dict[bytes, Floats] = {}

    def compute_total(self, values: Floats) -> Floats:
        """Return the log likelihood of each draw."""
        return np.array([self._evaluate(point).log_likelihood for point in values])

    def compute_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Return the log likelihood and its gradient, with psi held fixed."""
        log_likelihood, gradient, _ = self.compute_derivatives(point)
        return log_likelihood, gradient

    def compute_derivatives(self, point: Floats) -> Derivatives:
        """Return the log likelihood, its gradient and minus its Hessian, with psi held fixed."""
        binary = self._evaluate(point)
        w = self._standard.w
        padding = (self._standard.n_psi_terms, 0)  # The entries of psi are 0.
        gradient = np.pad(w @ binary.slope, padding)
        information = np.pad((w * binary.curvature) @ w.T, padding)
        return binary.log_likelihood, gradient, information

    def _evaluate(self, point: Floats) -> BinaryLikelihood:
        standard = self._standard
        natural = standard.to_natural(point[: self.size])
        psi, lam = natural[standard.slices["psi"]], natural[standard.slices["lam"]]
        eta = lam @ standard.study.units.w + self._compute_offset(psi)
        return evaluate_binary_likelihood(standard.study.model.g, eta, self._response)

    def _compute_offset(self, psi: Floats) -> Floats:
        """Return K(x) for every unit. It is cached, since each psi meets many values of lam."""
        key = psi.round(14).tobytes()
        if key not in self._offset_by_psi:
            if len(self._offset_by_psi) * self.count > _MAX_CACHED_NUMBERS:
                self._offset_by_psi.clear()
            self._offset_by_psi[key], _ = self._respondents.tilt(psi)
        return self._offset_by_psi[key]
