"""The survival model of a tracing study, and its posterior before anyone is traced.

`build_survival_model` defines it in PyMC. The time under observation informs the hazard in care.
It says nothing of psi, the log hazard ratio after loss, which so keeps its prior. The default
sampler corrects Laplace's approximation to the same density by Metropolis steps.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.bayes import compat
from bayes_mnar.data.covariates import EmpiricalCovariates
from bayes_mnar.data.study import Study
from bayes_mnar.data.timing import EVENT
from bayes_mnar.design.tracing import TracingDraws
from bayes_mnar.display import Result, format_interval, format_number
from bayes_mnar.errors import FitError, ModelError, require_choice
from bayes_mnar.estimators.hazard_model import HazardModel
from bayes_mnar.estimators.lost_patients import TYPICAL_PSI, LostPatients
from bayes_mnar.model.priors import Prior, read_priors
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng

if TYPE_CHECKING:
    import pymc as pm

    from bayes_mnar.bayes.compat import ArvizData

DEFAULT_PSI_SD = 0.8
N_DESIGN_DRAWS = 48

_PROPOSAL_DF = 30
"""The proposal has Student's tails, since the posterior of a log hazard is skewed."""
_MIN_ACCEPTANCE = 0.3
_MAX_R_HAT = 1.05


def _build_default_psi_prior() -> Prior:
    """Return a judgement: the hazard ratio after loss is 2, and 0.54 to 7.5 with probability 0.9.

    It is no constant, because building a prior loads scipy.stats, which would slow every command.
    """
    return Prior("Normal", mu=TYPICAL_PSI, sigma=DEFAULT_PSI_SD)


def read_psi_prior(priors: Mapping[str, Any] | None) -> Prior:
    """Return the prior of the log hazard ratio after loss, which is the only one to be stated."""
    stated = read_priors(priors)
    prior = stated.get("psi", _build_default_psi_prior())
    if set(stated) - {"psi"} or not isinstance(prior, Prior):
        raise ModelError(
            "A censored outcome takes one prior, on psi, the log of the hazard ratio after loss. "
            "For a ratio of about 3, give priors={'psi': Prior('Normal', mu=1.1, sigma=0.5)}. "
            "The empirical prior does not apply to censored outcomes."
        )
    return prior.for_each("psi", ("psi",))["psi"]


def build_survival_model(lost: LostPatients, psi_prior: Prior) -> pm.Model:
    """Build the piecewise exponential model of the time under observation, in PyMC.

    `scaled_beta` belongs to the terms as `scale_terms` gives them, and `log_hazard` to a patient
    whose terms are at their means. The likelihood is that of `estimators.hazard_model`.
    """
    hazard = lost.hazard_model
    log_hazard_mean, _ = hazard.split(hazard.prior_mean)
    log_hazard_sd, beta_sd = hazard.split(hazard.prior_sd)
    n_events, term_totals = hazard.split(hazard.event_totals)
    with compat.pymc_session():
        import pymc as pm

        from bayes_mnar.bayes.models.pymc_models import add_stated_variable

        with pm.Model(coords=_list_coordinates(lost)) as model:
            log_hazard = pm.Normal("log_hazard", log_hazard_mean, log_hazard_sd, dims="interval")
            log_likelihood = pm.math.dot(n_events, log_hazard)
            n_expected = pm.math.dot(pm.math.exp(log_hazard), hazard.exposure)
            if len(hazard.terms):
                beta = pm.Normal("scaled_beta", 0, beta_sd, dims="term")
                pm.Deterministic("beta", beta / _measure_scales(lost), dims="term")
                log_likelihood += pm.math.dot(term_totals, beta)
                n_expected *= pm.math.exp(pm.math.dot(beta, hazard.terms))
            pm.Potential("time_under_observation", log_likelihood - n_expected.sum())
            add_stated_variable("psi", [psi_prior])
    return model


def _list_coordinates(lost: LostPatients) -> dict[str, list[str]]:
    names = np.array(lost.study.terms.names["beta"], dtype=object)
    return {
        "interval": [f"from {start:.6g}" for start in lost.hazard_model.starts],
        "term": names[lost.is_term].tolist(),
    }


def _measure_scales(lost: LostPatients) -> Floats:
    """Return what each term was divided by in the hazard model."""
    return np.ptp(lost.study.units.x[lost.is_term], axis=1) / np.ptp(
        lost.hazard_model.terms, axis=1
    )


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalPosterior(Result):
    """The posterior of a cohort's survival model, as `fit` returns it for a censored outcome.

    The model is piecewise exponential. Pass the result to `required_budget` to plan a tracing
    study. The table gives the mean, standard deviation and 90% interval of these parameters:

    - ``beta``: the log hazard ratio per unit of each term.
    - ``log_hazard``: the log hazard in care in each time interval, at the covariates' means.
    - ``psi``: the log hazard ratio after loss to follow-up. It keeps its prior, which by default
      is Normal(log 2, 0.8): a ratio of 2, with a 90% interval of 0.54 to 7.5.
    """

    lost: LostPatients
    parameters: Floats
    """log_hazard and scaled_beta, of shape (chains, draws, parameters)."""
    psi: Floats
    """Of shape (chains, draws)."""
    psi_prior: Prior
    notes: tuple[str, ...] = ()

    @property
    def study(self) -> Study:
        """The cohort."""
        return self.lost.study

    @property
    def model(self) -> SelectionModel:
        """The formula, with its survey and its event codes."""
        return self.lost.timing.model

    @property
    def covariates(self) -> EmpiricalCovariates:
        """The cohort's rows, to which costs and answer rates are matched."""
        return self.study.covariates

    @cached_property
    def pymc_model(self) -> pm.Model:
        """The model in PyMC."""
        return build_survival_model(self.lost, self.psi_prior)

    @cached_property
    def idata(self) -> ArvizData:
        """The draws for ArviZ: `log_hazard`, `beta` in the data's units, and `psi`."""
        import xarray as xr

        log_hazard, scaled_beta = self.lost.hazard_model.split(self.parameters)
        variables = {
            "log_hazard": ((*compat.SAMPLE_DIMS, "interval"), log_hazard),
            "psi": (compat.SAMPLE_DIMS, self.psi),
        }
        if scaled_beta.size:
            beta = scaled_beta / _measure_scales(self.lost)
            variables["beta"] = ((*compat.SAMPLE_DIMS, "term"), beta)
        numbering = dict(zip(compat.SAMPLE_DIMS, map(np.arange, self.psi.shape), strict=True))
        draws = xr.Dataset(variables, _list_coordinates(self.lost) | numbering)
        return compat.combine_groups({"posterior": draws})

    def select_design_draws(self, hazard_ratio: float | None = None) -> TracingDraws:
        """Return a few draws, with psi at even quantiles of its prior or at a `hazard_ratio`."""
        parameters = self.parameters.reshape(-1, self.parameters.shape[-1])
        positions = np.linspace(0, len(parameters) - 1, N_DESIGN_DRAWS).round().astype(int)
        if hazard_ratio is None:
            psi = self.psi_prior.law.ppf((np.arange(N_DESIGN_DRAWS) + 0.5) / N_DESIGN_DRAWS)
        else:
            psi = np.full(N_DESIGN_DRAWS, np.log(hazard_ratio))
        return TracingDraws(self.lost, parameters[positions], np.asarray(psi, dtype=float))

    @property
    def title(self) -> str:
        """The model."""
        return f"Posterior of {self.model.formula}"

    def to_frame(self) -> pd.DataFrame:
        """Return the mean, standard deviation and 90% interval of each parameter."""
        log_hazard, scaled_beta = self.lost.hazard_model.split(self.parameters)
        coordinates = _list_coordinates(self.lost)
        labels = [("beta", term) for term in coordinates["term"]]
        labels += [("log_hazard", interval) for interval in coordinates["interval"]]
        labels.append(("psi", "after loss"))
        beta = scaled_beta / _measure_scales(self.lost)
        draws = np.dstack([beta, log_hazard, self.psi]).reshape(-1, len(labels))
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        return pd.DataFrame(
            {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "5%": low, "95%": high},
            pd.MultiIndex.from_tuples(labels, names=["parameter", "term"]),
        )

    def conclusion(self) -> str:
        """Count the events and the lost patients, and describe the prior of psi."""
        counts = (
            f"Of {len(self.study):,} patients, {np.sum(self.study.raw == EVENT):,} had the event "
            f"and {self.study.missing.sum():,} are lost to follow-up."
        )
        return " ".join([counts, *self._list_key_sentences()])

    def _list_key_sentences(self) -> list[str]:
        return [
            "psi, the log hazard ratio after loss, keeps its prior until lost patients are traced.",
            describe_psi_prior(self.psi_prior),
        ]


def describe_psi_prior(prior: Prior) -> str:
    """Put the prior of psi into words, as a hazard ratio."""
    ratios = np.exp(prior.law.ppf(np.array([0.05, 0.5, 0.95])))
    low, median, high = (format_number(float(ratio), digits=2) for ratio in ratios)
    return (
        f"The prior median of the hazard ratio after loss is {median}, with a 90% interval of "
        f"{format_interval(low, high)}."
    )


def fit_survival(
    study: Study,
    priors: Mapping[str, Any] | None,
    *,
    draws: int,
    chains: int,
    tune: int,
    method: str,
    seed: int,
) -> SurvivalPosterior:
    """Sample the posterior of a cohort's survival model. The arguments are those of `fit`."""
    require_choice("method", method, ("auto", "laplace", "nuts", "pymc"))
    n_draws = limits.require_whole_number("draws", draws, 1, limits.MAX_DRAWS)
    n_chains = limits.require_whole_number("chains", chains)
    psi_prior = read_psi_prior(priors)
    lost = LostPatients(study)
    rng = make_rng(seed, "survival")
    parameters = None
    if method in ("auto", "laplace"):
        parameters = _sample_with_metropolis(lost.hazard_model, n_draws * n_chains, rng)
    if parameters is None and method == "laplace":
        raise FitError("Laplace's approximation fits this posterior poorly. Use method='pymc'.")
    if parameters is None:
        parameters = _sample_with_pymc(lost, n_draws, n_chains, tune, rng)
    psi = np.asarray(psi_prior.law.ppf(rng.random(n_draws * n_chains)), dtype=float)
    shape = (n_chains, n_draws)
    return SurvivalPosterior(
        lost, parameters.reshape(*shape, -1), psi.reshape(shape), psi_prior, study.notes
    )


def approximate_survival(
    study: Study, priors: Mapping[str, Any] | None, seed: int
) -> SurvivalPosterior:
    """Draw from Laplace's approximation as it is, and no more often than a design needs."""
    psi_prior = read_psi_prior(priors)
    lost = LostPatients(study)
    mode, covariance = lost.hazard_model.fit
    rng = make_rng(seed, "survival")
    scores = rng.standard_normal((N_DESIGN_DRAWS // 2, len(mode)))
    parameters = mode + np.vstack([scores, -scores]) @ np.linalg.cholesky(covariance).T
    psi = np.asarray(psi_prior.law.ppf(rng.random(N_DESIGN_DRAWS)), dtype=float)
    return SurvivalPosterior(lost, parameters[None], psi[None], psi_prior, study.notes)


def _sample_with_metropolis(
    model: HazardModel, n_draws: int, rng: np.random.Generator
) -> Floats | None:
    """Run an independence sampler from the mode, with Laplace's approximation as its proposal.

    The result is None if it accepts too few proposals.
    """
    mode, covariance = model.fit
    scores = rng.standard_normal((n_draws, len(mode)))
    scores /= np.sqrt(rng.chisquare(_PROPOSAL_DF, (n_draws, 1)) / _PROPOSAL_DF)
    proposals = np.vstack([mode, mode + scores @ np.linalg.cholesky(covariance).T])
    squared_lengths = np.append(0.0, np.sum(scores**2, axis=1))
    log_proposal = -(_PROPOSAL_DF + len(mode)) / 2 * np.log1p(squared_lengths / _PROPOSAL_DF)
    log_ratios = np.array([model.compute_log_posterior(point) for point in proposals])
    log_ratios -= log_proposal

    current = 0
    chain = []
    for proposal, log_uniform in enumerate(np.log(rng.random(n_draws)), 1):
        if log_uniform < log_ratios[proposal] - log_ratios[current]:
            current = proposal
        chain.append(current)
    return proposals[chain] if len(set(chain)) >= _MIN_ACCEPTANCE * n_draws else None


def _sample_with_pymc(
    lost: LostPatients, n_draws: int, n_chains: int, tune: int, rng: np.random.Generator
) -> Floats:
    """Sample the hazard in care from the PyMC model by NUTS, and refuse chains that disagree."""
    # psi is independent of the other parameters, so any prior for it will do.
    model = build_survival_model(lost, _build_default_psi_prior())
    with compat.pymc_session():
        import pymc as pm

        idata = pm.sample(
            n_draws,
            tune=tune,
            chains=n_chains,
            cores=1,
            model=model,
            random_seed=rng,
            progressbar=False,
            compute_convergence_checks=False,
        )
    posterior = compat.split_groups(idata)["posterior"]
    names = [name for name in ("log_hazard", "scaled_beta") if name in posterior]
    parameters = np.concatenate([posterior[name].to_numpy() for name in names], axis=2)
    r_hat = compat.diagnose_mixing(parameters).r_hat
    if not r_hat < _MAX_R_HAT:
        raise FitError(
            f"The chains have not converged (R-hat is {r_hat:.3g}). Increase draws= and tune=."
        )
    return parameters
