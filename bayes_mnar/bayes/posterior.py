"""A study's posterior: its draws, the model behind them, and all that a user can ask of them.

The methods hand their work to the modules of `results`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.aliases import FilePath
from bayes_mnar.bayes.compat import pymc_session
from bayes_mnar.bayes.models.joint_prior import JointPrior, find_stratified_psi
from bayes_mnar.bayes.models.likelihood import JointLikelihood, Observations
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.bayes.posterior_file import read_posterior_fields, write_posterior
from bayes_mnar.bayes.results.bayes_factors import BayesFactor, compute_bayes_factor
from bayes_mnar.bayes.results.corrected import CorrectedEstimates, compute_corrected_estimates
from bayes_mnar.bayes.results.inference_data import build_inference_data, restore_log_likelihood
from bayes_mnar.bayes.results.named_draws import (
    move_psi_first,
    plot_posterior_term,
    summarise_draws,
)
from bayes_mnar.bayes.results.negligible_psi import (
    Negligible,
    NegligibleRanges,
    compute_negligible_probability,
)
from bayes_mnar.bayes.results.overlap import describe_extrapolation
from bayes_mnar.bayes.results.posterior_imputation import impute_from_posterior
from bayes_mnar.bayes.results.power_scaling import PowerScaling, compute_power_scaling
from bayes_mnar.bayes.results.predictive_checks import PredictiveCheck, run_predictive_check
from bayes_mnar.bayes.results.reweighting import compute_importance_weights
from bayes_mnar.bayes.samplers.sampling import sample_posterior
from bayes_mnar.data.augmented_sample import AugmentedSample
from bayes_mnar.data.residuals import describe_departure_from_family
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result
from bayes_mnar.errors import ModelError, format_list, warn
from bayes_mnar.estimators.imputations import Imputations
from bayes_mnar.model.priors import Priors, PsiFrom, read_priors
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Kind, Note, Severity, as_note
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng, resolve_seed
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.sampling import Sampling, compute_inefficiency

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes

    from bayes_mnar.bayes.compat import ArvizData

_N_PRIOR_DRAWS = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """The posterior of a selection model, with its draws in the data's own units.

    `fit`, `update` and `load_posterior` return one. Its table has a row for each parameter and
    term, with the posterior mean, standard deviation and equal-tailed interval.

    Attributes
    ----------
    draws : Draws
        The draws of all chains, such as ``draws.psi`` and ``draws.beta``, with a row for each.
    priors : dict
        The priors that were specified. The other terms have the defaults of `fit`.
    psi_from : {"follow-up", "all"}
        ``"follow-up"`` for the cut posterior, and ``"all"`` for the joint posterior.
    seed : int
        The seed that reproduces the draws.
    options : dict
        The arguments ``draws``, ``chains``, ``tune`` and ``method`` of `fit`.
    diagnostics : pandas.DataFrame
        A row for each sampling step, with its ``sampler``, its ``chains`` and the ``steps`` in
        each. NUTS reports ``r_hat``, ``ess`` (the smallest bulk or tail effective sample size) and
        ``divergences``. Metropolis steps report their ``acceptance`` rate, and the estimated
        total variation ``distance`` from the exact posterior, which they aim to bring below 0.003.
        Each of their draws ends a chain of its own, so an R-hat from `idata` is uninformative.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> posterior = bm.fit(truth.model, data, draws=50, seed=1)
    >>> posterior.draws.beta.shape
    (200, 2)
    """

    draws: Draws
    priors: Priors
    """The priors that the user stated."""
    psi_from: PsiFrom
    """The value "follow-up" for the cut posterior, and "all" for the joint one."""
    augmented: AugmentedSample | None
    """The augmented sample, if there has been a follow-up."""
    seed: int
    options: dict[str, Any]
    """draws, chains, tune and method, as `fit` takes them."""
    diagnostics: pd.DataFrame
    """A row for each sampler that was run."""
    notes: tuple[str, ...]
    own_notes: tuple[str, ...]
    """Those of the notes that are about this fit, and not about its data."""
    first_step: Floats | None
    """After a follow-up, the standard values of psi and lam in step 1 of the cut posterior."""

    # What was fitted.

    @property
    def model(self) -> SelectionModel:
        """The formulas and the link."""
        return self.draws.model

    @property
    def study(self) -> Study:
        """The stage-one data."""
        assert self.draws.study is not None
        return self.draws.study

    @property
    def psi_is_prior(self) -> bool:
        """Whether psi still has its prior, as in a cut posterior before a follow-up."""
        return self.augmented is None and self.psi_from == "follow-up"

    # The summary.

    @property
    def title(self) -> str:
        """The heading of the printout: the model, and the numbers of units."""
        n_respondents = len(self.study) - int(self.study.missing.sum())
        title = (
            f"Posterior: {self.model.description}; {self.model.link} missingness model on "
            f"{self.model.missingness}; {len(self.study):,} units, {n_respondents:,} respondents"
        )
        if self.augmented is not None:
            title += f", {self.augmented.missing.sum():,} recovered"
        return title

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return each term's mean, standard deviation and equal-tailed interval."""
        return summarise_draws(self.draws.to_frame(), level)

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed, with psi first."""
        return move_psi_first(self.to_frame())

    def conclusion(self) -> str:
        """Say whether the interval of psi excludes 0, and which data inform psi."""
        if self.psi_is_prior:
            return (
                "Stage-one data cannot distinguish MNAR from MAR, so psi keeps its prior, and the "
                "other parameters are fitted given each value of psi."
            )
        psi = self.to_frame().loc["psi"]
        nonzero_terms = psi.index[(psi["2.5%"] > 0) | (psi["97.5%"] < 0)]
        if len(nonzero_terms):
            terms = format_list(nonzero_terms, 4)
            result = f"The 95% interval of psi excludes 0 for {terms}, which is evidence of MNAR."
        else:
            result = "The 95% interval of psi includes 0, but that does not establish MAR."
        sentences = [result, *self._list_key_sentences()]
        if self.psi_from == "follow-up":
            sentences.append("The follow-up alone informs psi.")
        return " ".join(sentences)

    def _list_key_sentences(self) -> list[str]:
        if self.psi_is_prior:
            return []
        sentences = []
        if any(component.is_mar for _, component in self.prior.components):
            probability = np.mean(~self.draws.psi.any(axis=1))
            prior_probability = np.mean(~self.prior_of_psi.any(axis=1))
            sentences.append(
                f"The probability of MAR is {probability:.3f}, against {prior_probability:.3f} "
                "under the prior."
            )
        if self.psi_from == "all":
            sentences.append("The estimate of psi depends on the outcome's assumed distribution.")
        return sentences

    def plot(self, ax: Axes | None = None, parameter: str = "psi", term: str | None = None) -> Axes:
        """Plot the posterior of one term, by default the first of psi beside its prior."""
        return plot_posterior_term(self.draws, self.prior_of_psi, ax, parameter, term)

    # Evidence on MAR.

    def negligible(self, within: NegligibleRanges) -> Negligible:
        """Compute the posterior probability that psi is negligibly small.

        Parameters
        ----------
        within : float, tuple or dict
            A bound on the absolute value of psi, or a range ``(low, high)`` that contains 0. It is
            in the units of psi: ``log(1.1) / 10`` is an odds ratio of 1.1 per ten points. A vector
            psi needs ``{term: bound or range}`` for every term.

        Returns
        -------
        Negligible
            The posterior and the prior probability of that range.
        """
        return compute_negligible_probability(self, within)

    def bayes_factor(self, priors: Mapping[str, Any] | None = None) -> BayesFactor:
        """Compute the Bayes factor of MNAR against MAR (psi = 0), after a follow-up.

        It uses the likelihood of the augmented sample alone, so the outcome model plays no part,
        and it is estimated by importance sampling. A point mass at psi = 0 is left out of a prior.

        Parameters
        ----------
        priors : dict, optional
            Further priors of psi to compare, each under a name of your choice.

        Returns
        -------
        BayesFactor
            The Bayes factor under the fitted prior, those priors, and seven normal priors.
        """
        return compute_bayes_factor(self, priors)

    # Estimates and imputations.

    def corrected(self, level: float = 0.95, *, robust: bool = True) -> CorrectedEstimates:
        """Estimate the population mean and the regression, corrected for MNAR and under MAR.

        The MAR estimates come from the same model and outcomes, including the recovered ones, with
        psi = 0. The corrected regression depends on the family, and a note says if that fits
        poorly. A warning counts the missing units whose covariates lie outside the range of the
        units with known outcomes. `estimate` needs none of these assumptions.

        Parameters
        ----------
        level : float, default 0.95
            The probability of the equal-tailed intervals.
        robust : bool, default True
            The mean imputes each unknown outcome by E[y | x, M = 1]. If True, it adds an estimate
            of the bias of that imputation, from the respondents' residuals weighted by their odds
            of being missing and not recovered. It then depends little on the regression. Those
            weights are reduced where P(M = 1 | x) exceeds 0.91. The MAR mean is treated likewise.

        Returns
        -------
        CorrectedEstimates
            Both sets of estimates, with intervals.
        """
        return compute_corrected_estimates(self, level, robust=robust)

    def impute(
        self, count: int = 20, *, seed: int | None = None, data: pd.DataFrame | None = None
    ) -> Imputations:
        """Draw completed data sets for multiple imputation, each from its own posterior draw.

        The imputed values follow the model's family, so they may lie outside the observed range.

        Parameters
        ----------
        count : int, default 20
            The number of data sets, which cannot exceed the number of draws.
        seed : int, optional
            The default is the seed of the fit.
        data : pandas.DataFrame, optional
            The table that was fitted, with its rows in order. Each data set then keeps the id and
            the other columns. Otherwise it has the model's columns and the data's index.

        Returns
        -------
        Imputations
            A sequence of data frames.
        """
        seed = self.seed if seed is None else resolve_seed(seed)
        return impute_from_posterior(self, count, seed, data)

    # Checks of the model, and sensitivity to the priors.

    def predictive_check(self, replicates: int = 400) -> PredictiveCheck:
        """Run a posterior predictive check, with at least 200 `replicates` of the study.

        It compares the missing rates, the respondents' residuals, and the residuals of any
        recovered units. A study of more than 20,000 rows is checked on a random subset.
        """
        return run_predictive_check(self, replicates, self.seed)

    def refit(self, priors: Mapping[str, Any] | None = None, **changes: Any) -> Posterior:
        """Fit again with `priors` in place of the stated ones, or with other options of `fit`.

        By default the priors are unchanged. ``priors={}`` gives the defaults.
        """
        options = {"psi_from": self.psi_from, "seed": self.seed, **self.options, **changes}
        new_priors = self.priors if priors is None else priors
        refitted = Posterior(**sample_posterior(self.study, self.augmented, new_priors, **options))
        data_notes = [note for note in self.notes if note not in self.own_notes]
        return replace(refitted, notes=(*data_notes, *refitted.own_notes))

    def reweighting(self, priors: Mapping[str, Any]) -> tuple[Floats, float]:
        """Approximate ``refit(priors)`` by Pareto-smoothed importance sampling.

        Returns
        -------
        weights : numpy.ndarray
            A normalised weight for each draw. In a cut posterior, the weights for the other
            parameters are normalised at each value of psi, so that their priors do not affect psi.
        pareto_k : float
            Refit if this is above 0.7. It is inf if either prior is a mixture or a fixed value, if
            the new prior allows values that the old one excludes, if more than about 0.5% of the
            new distribution of psi lies beyond the draws, or if the effective sample size is
            below 50.
        """
        return compute_importance_weights(self, read_priors(priors))

    def power_scaling(self) -> PowerScaling:
        """Measure each term's sensitivity to the priors, by ArviZ's power-scaling.

        Unlike ArviZ's own functions on `idata`, this method is also valid for a cut posterior. A
        prior with a point mass is refused.
        """
        return compute_power_scaling(self)

    def log_prior(self, priors: Mapping[str, Any] | None = None) -> Floats:
        """Return each draw's log density, up to a constant, under `priors` and the defaults.

        Ratios of these are not importance weights for a cut posterior: use `reweighting`.
        """
        prior = self.prior if priors is None else JointPrior(self.standard, read_priors(priors))
        return np.sum(list(prior.compute_log_density_by_parameter(self.values).values()), axis=0)

    # ArviZ, PyMC and files.

    @property
    def idata(self) -> ArvizData:
        """The draws for ArviZ: an InferenceData in ArviZ 0.23, and a DataTree in ArviZ 1.

        It has these groups:

        - ``posterior``: ``beta``, the family's parameters, ``lam`` and ``psi``, in the data's
          units. A parameter whose terms have different kinds of prior also has its components,
          such as ``lam_part[x]``, which PyMC needs.
        - ``prior``: 2,000 prior draws of the same variables.
        - ``observed_data`` and ``posterior_predictive``: the known outcomes as ``outcome``, and 20
          to 200 replicates. They are drawn given the covariates and the missingness indicator,
          since under MNAR the respondents do not follow f(y | x). Labels appear as their scores.
        - ``log_likelihood``: each unit's whole contribution as ``unit``, for ``az.loo``. It is on
          the outcome's original scale, so ``az.compare`` can compare ``y ~ x`` and ``log(y) ~ x``.
        - ``log_prior``: each parameter's log density. ArviZ's power-scaling is valid with it only
          for ``psi_from="all"``. Otherwise use `power_scaling`.

        ``log_likelihood`` and ``posterior_predictive`` are omitted if draws times rows exceeds 20
        million.
        """
        cache = vars(self)  # The dataclass is frozen, so its dictionary is written directly.
        if "_idata" in cache:
            cache["_idata"] = restore_log_likelihood(cache["_idata"], self)
        else:
            cache["_idata"] = build_inference_data(self)
        return cache["_idata"]

    @cached_property
    def pymc_model(self) -> pm.Model:
        """The joint PyMC model, whose own posterior is that of ``psi_from="all"``.

        It has the variables of `SelectionModel.to_pymc`, and works with `idata` in
        ``pm.sample_posterior_predictive``, ``pm.sample_prior_predictive`` and
        ``pm.compute_log_likelihood``. PyMC's predictive groups replace those in `idata`, and draw
        ``outcome`` given the covariates alone. PyMC's log likelihood has three variables, so
        `idata` keeps its own. The model is not available for a prior with a point mass.
        """
        if self.prior.has_point_mass:
            raise ModelError(
                "pymc_model is not available for a prior with a point mass. Use "
                "model.to_pymc(data, priors)."
            )
        observed = self.observations
        steepness = observed.compute_steepness(self.values)
        with pymc_session():
            from bayes_mnar.bayes.models.editable import build_editable_model

            return build_editable_model(
                self.prior, observed, min_steepness=steepness, for_posterior=True
            )

    def save(self, path: FilePath, overwrite: bool = False) -> Path:  # noqa: FBT001, FBT002
        """Write a netCDF file for `load_posterior`, and return its path.

        The file contains the study's rows, so it is as confidential as the data. It is written
        atomically, contains no pickle, and can also be read by ``arviz.from_netcdf``. An existing
        file is replaced only with ``overwrite=True``.
        """
        return write_posterior(self, path, overwrite=overwrite)

    def __getstate__(self) -> dict[str, Any]:
        # What is cached can be computed again, and a PyMC model cannot be pickled.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    # What the modules of `results` work with.

    @cached_property
    def standard(self) -> Standardisation:
        """The standard values: coordinates, free of units, in which the posterior is computed."""
        return Standardisation(self.study)

    @cached_property
    def values(self) -> Floats:
        """The draws as standard values, of shape (draws, coordinates)."""
        return self.standard.from_draws(self.draws)

    @cached_property
    def prior(self) -> JointPrior:
        """The prior, with the defaults filled in."""
        return JointPrior(self.standard, self.priors)

    @cached_property
    def prior_of_psi(self) -> Floats:
        """Draws of psi from its prior, in the data's units."""
        return self.prior.draw_psi(_N_PRIOR_DRAWS, make_rng(self.seed, "prior of psi"))

    @cached_property
    def observations(self) -> Observations:
        """All that is known of every unit, with any recovered outcomes."""
        return Observations(self.standard, self.augmented)

    @cached_property
    def likelihood(self) -> JointLikelihood:
        """The joint model's likelihood of those observations."""
        return JointLikelihood(self.observations)

    @property
    def sampling(self) -> Sampling:
        """How the draws were made. Before a follow-up, those of psi are stratified."""
        inefficiency = compute_inefficiency(len(self.draws), self.diagnostics["ess"].min())
        if not self.psi_is_prior:
            return Sampling(np.empty((len(self.draws), 0)), inefficiency)
        return Sampling(find_stratified_psi(self.draws, self.priors), inefficiency)

    @property
    def recovery_chance(self) -> Floats:
        """r(x): each unit's probability of being recovered if missing, and 0 before a follow-up."""
        return (
            np.zeros(len(self.study))
            if self.augmented is None
            else self.augmented.recovery_probability
        )

    @property
    def notes_on_psi(self) -> tuple[str, ...]:
        """The notes of a result that rests on psi."""
        if not self.psi_is_prior:
            return self.notes
        note = "There has been no follow-up, so psi keeps its prior."
        return (*self.notes, note)

    @property
    def notes_on_outcomes(self) -> tuple[str, ...]:
        """The notes of a result that rests on the regression for unseen outcomes too.

        Reading them issues the warnings of an ignored survey design and of extrapolation.
        """
        notes = list(self.notes_on_psi)
        departure = describe_departure_from_family(self.study)
        if departure:
            text = (
                f"The missing outcomes are assumed to be {self.model.family} given the covariates, "
                f"but {departure}. Try another family or a transform."
            )
            notes.append(Note(text, severity=Severity.WARNING))
        for note in self.notes:
            if as_note(note).kind == Kind.POSTERIOR_ONLY:
                warn(note)
        extrapolation = describe_extrapolation(self.study.frame, ~np.isnan(self.observations.y))
        if extrapolation:
            notes.append(warn(extrapolation))
        return tuple(notes)


def load_posterior(path: FilePath) -> Posterior:
    """Open a saved posterior, under either ArviZ 0.23 or ArviZ 1.

    No code in the file is run. A file that is damaged, edited or in a newer format is refused.
    Index labels other than numbers, text and dates are restored as text.

    Parameters
    ----------
    path : str or path
        The file that `Posterior.save` wrote.

    Returns
    -------
    Posterior
        The draws, with the study's rows.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> path = bm.fit(truth.model, data, draws=50, seed=1).save(folder / "posterior.nc")
    >>> len(bm.load_posterior(path).draws)
    200
    """
    return Posterior(**read_posterior_fields(Path(path).expanduser()))
