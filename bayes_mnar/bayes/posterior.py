"""The posterior of a study's parameters.

A study's posterior draws, with the prior and the likelihood behind them.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.bayes import posterior_file
from bayes_mnar.bayes.compat import pymc_session
from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import JointLikelihood, Observations
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.bayes.results import named_draws as labelled
from bayes_mnar.bayes.results.bayes_factors import BayesFactor, Negligible, bayes_factor, negligible
from bayes_mnar.bayes.results.corrected import CorrectedEstimates, corrected, impute
from bayes_mnar.bayes.results.overlap import extrapolation
from bayes_mnar.bayes.results.predictive_checks import PredictiveCheck, predictive_check
from bayes_mnar.bayes.results.reweighting import PowerScaling, power_scaling, reweighting
from bayes_mnar.bayes.samplers.laplace import Density, ridge_slope
from bayes_mnar.bayes.samplers.sampling import sample_posterior
from bayes_mnar.data.augmented_sample import Augmented
from bayes_mnar.data.residuals import departure_from_family
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result
from bayes_mnar.errors import ModelError, warn
from bayes_mnar.estimators.imputations import Imputations
from bayes_mnar.model.priors import Priors, PsiFrom, read_priors
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Kind, as_note
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng, resolve_seed
from bayes_mnar.parameter_draws.draws import Draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """Draws of the parameters in the data's own units, and how they were made.

    `fit`, `update` and `load_posterior` make one.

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
    augmented: Augmented | None
    """The follow-up, if there has been one."""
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

    @property
    def model(self) -> SelectionModel:
        """The formulas and the link."""
        return self.draws.model

    @property
    def study(self) -> Study:
        """The stage-one data."""
        assert self.draws.study is not None
        return self.draws.study

    @cached_property
    def standard(self) -> Standardisation:
        """The coordinates, free of units, in which the posterior is computed."""
        return Standardisation(self.study)

    @cached_property
    def values(self) -> Floats:
        """The draws in those coordinates."""
        return self.standard.from_draws(self.draws)

    @cached_property
    def prior(self) -> JointPrior:
        """The prior, with the defaults filled in."""
        return JointPrior(self.standard, self.priors)

    @cached_property
    def observations(self) -> Observations:
        """All that is known of every unit."""
        return Observations(self.standard, self.augmented)

    @cached_property
    def likelihood(self) -> JointLikelihood:
        """Their joint likelihood."""
        return JointLikelihood(self.observations)

    @cached_property
    def ridge_slope(self) -> Floats:
        """How the PyMC model's free variables are shifted along psi."""
        if self.prior.has_point_mass:  # There is then no such model.
            return np.zeros((self.standard.size, self.standard.at["psi"].stop))
        return ridge_slope(Density(self.prior, self.likelihood, self.standard.at["psi"].stop))

    @cached_property
    def prior_of_psi(self) -> Floats:
        """Draws of psi from its prior, in users' units."""
        positions = self.prior.draw_psi(10_000, make_rng(self.seed, "prior of psi"))
        return self.standard.natural(self.prior.values(positions))

    @property
    def psi_is_prior(self) -> bool:
        """Whether psi has learnt nothing from the data."""
        return self.augmented is None and self.psi_from == "follow-up"

    @property
    def notes_on_psi(self) -> tuple[str, ...]:
        """The notes of a result that rests on psi."""
        unlearnt = "There has been no follow-up, so what this says of MNAR is the prior of psi."
        return (*self.notes, unlearnt) if self.psi_is_prior else self.notes

    @property
    def recovery_chance(self) -> Floats:
        """r(x) of every unit, which is 0 before a follow-up."""
        return np.zeros(len(self.study)) if self.augmented is None else self.augmented.chance

    @property
    def notes_on_outcomes(self) -> tuple[str, ...]:
        """The notes of a result that rests on the regression for unseen outcomes too."""
        notes, shape = self.notes_on_psi, departure_from_family(self.study)
        if shape:
            notes += (
                f"Unseen outcomes are taken as {self.model.family} given x, but {shape}. Try "
                "another family or a transform.",
            )
        for note in self.notes:
            if as_note(note).kind == Kind.POSTERIOR_ONLY:
                warn(note)
        beyond = extrapolation(self.study.frame, ~np.isnan(self.observations.y))
        return (*notes, warn(beyond)) if beyond else notes

    def __getstate__(self) -> dict[str, Any]:
        # What is cached can be computed again, and a PyMC model cannot be pickled.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def idata(self) -> Any:
        """The draws for ArviZ, and for PyMC's own functions on `pymc_model`."""
        if "_idata" not in vars(self) or not labelled.is_intact(vars(self)["_idata"], self):
            vars(self)["_idata"] = labelled.inference_data(self)
        return vars(self)["_idata"]

    @cached_property
    def pymc_model(self) -> Any:
        """The joint `pm.Model`. Sampled as it stands, it gives the posterior of psi_from="all"."""
        if self.prior.has_point_mass:
            raise ModelError(
                "A prior with a point mass has no density in this model's variables. Use "
                "model.to_pymc(data, priors)."
            )
        # Sampling it can take psi well beyond the draws of a cut posterior.
        observed = self.observations
        steepness = max(observed.steepness(self.values), observed.usual_steepness)
        with pymc_session():
            from bayes_mnar.bayes.models.pymc_models import joint_model

            return joint_model(self.prior, observed, steepness, self.ridge_slope)

    def refit(self, priors: Mapping[str, Any] | None = None, **changes: Any) -> "Posterior":
        """Fit again with `priors` in place of the stated ones, or with other options of `fit`.

        Left out, the priors stay as they are. ``priors={}`` gives the defaults.
        """
        settings = {"psi_from": self.psi_from, "seed": self.seed, **self.options, **changes}
        stated = self.priors if priors is None else priors
        again = Posterior(**sample_posterior(self.study, self.augmented, stated, **settings))
        of_data = [note for note in self.notes if note not in self.own_notes]
        return replace(again, notes=(*of_data, *again.own_notes))

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> Path:
        """Write a netCDF file for `load_posterior`. It holds the study's rows."""
        return posterior_file.write(self, path, overwrite=overwrite)

    def log_prior(self, priors: Mapping[str, Any] | None = None) -> Floats:
        """Each draw's log density, up to a constant, under `priors` with the defaults filled in.

        Ratios of these are not importance weights for a cut posterior: use `reweighting`.
        """
        prior = self.prior if priors is None else JointPrior(self.standard, read_priors(priors))
        return np.sum(list(prior.by_parameter(self.values).values()), axis=0)

    def reweighting(self, priors: Mapping[str, Any]) -> tuple[Floats, float]:
        """Normalised weights with which the draws stand for ``refit(priors)``, and their Pareto k.

        Refit where k is above 0.7. It is infinite where the draws do not reach the new posterior.
        """
        return reweighting(self, read_priors(priors))

    def power_scaling(self) -> PowerScaling:
        """Which terms depend on their priors, by ArviZ's power-scaling."""
        return power_scaling(self)

    def negligible(self, within: Any) -> Negligible:
        """The probability that psi is `within` a bound of 0, or within ``(low, high)``.

        A vector psi needs ``{term: bound or range}``, in the units of each term.
        """
        return negligible(self, within)

    def bayes_factor(self, priors: Mapping[str, Any] | None = None) -> BayesFactor:
        """MNAR against MAR, under the fitted prior of psi, several widths, and named `priors`."""
        return bayes_factor(self, priors)

    def corrected(self, level: float = 0.95, *, robust: bool = True) -> CorrectedEstimates:
        """The outcome's mean and the regression, beside their values if psi were 0.

        A `robust` mean is adjusted by the respondents' own errors, weighted by their odds of being
        missing, so that it rests on the mechanism and little on the regression. Otherwise it is
        the mean that the imputations give. The choice applies to the answer under MAR too.
        """
        return corrected(self, level, adjust=robust)

    def impute(
        self, count: int = 20, *, seed: int | None = None, data: pd.DataFrame | None = None
    ) -> Imputations:
        """`count` completed data sets. Left out, the seed is the fit's.

        With the `data` that were fitted, each set keeps their id and their other columns.
        """
        return impute(self, count, self.seed if seed is None else resolve_seed(seed), data)

    def predictive_check(self, replicates: int = 400) -> PredictiveCheck:
        """The study beside `replicates` that the posterior generates."""
        return predictive_check(self, replicates, self.seed)

    def plot(
        self, ax: "Axes | None" = None, parameter: str = "psi", term: str | None = None
    ) -> "Axes":
        """The posterior of one term, by default the first of psi beside its prior."""
        return labelled.plot_term(self.draws, self.prior_of_psi, ax, parameter, term)

    @property
    def title(self) -> str:
        known = len(self.study) - int(self.study.missing.sum())
        recovered = (
            "" if self.augmented is None else f", {self.augmented.missing.sum():,} recovered"
        )
        return (
            f"Posterior: {self.model.description}; {self.model.link} missingness on "
            f"{self.model.missingness}; {len(self.study):,} units, {known:,} respondents{recovered}"
        )

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Each term's mean, standard deviation and equal-tailed interval."""
        return labelled.describe(self.draws.to_frame(), level)

    def brief(self) -> pd.DataFrame:
        return labelled.psi_first(self.to_frame())

    def conclusion(self) -> str:
        if self.psi_is_prior:
            return (
                "Stage-one data cannot tell MNAR from MAR, so psi keeps its prior. The other "
                "parameters are fitted given each value of psi."
            )
        source = (
            "the follow-up alone" if self.psi_from == "follow-up" else "the outcome's model too"
        )
        psi = self.to_frame().loc["psi"]
        clear = psi.index[np.sign(psi.iloc[:, 2]) * np.sign(psi.iloc[:, 3]) > 0]
        verdict = (
            f"The 95% interval of psi excludes 0 for {', '.join(clear)}, which points to MNAR."
            if len(clear)
            else "The 95% interval of psi includes 0, which does not show that the data are MAR."
        )
        if any(part.is_mar for _, part in self.prior.components):
            now, before = (np.mean(~p.any(axis=1)) for p in (self.draws.psi, self.prior_of_psi))
            verdict += (
                f" The probability of MAR is {now:.3f}, against {before:.3f} under the prior."
            )
        return f"{verdict} psi is learnt from {source}."


def load_posterior(path: str | os.PathLike[str]) -> Posterior:
    """Open a stored posterior. No code in the file is run.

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
    return posterior_file.read(Path(path).expanduser(), Posterior)
