"""The posterior of a study's parameters."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.bayes import posterior_file
from bayes_mnar.bayes.compat import pymc_session
from bayes_mnar.bayes.fitted import FittedModel
from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.results import labelled
from bayes_mnar.bayes.results.checks import PredictiveCheck, predictive_check
from bayes_mnar.bayes.results.corrected import CorrectedEstimates, corrected, impute
from bayes_mnar.bayes.results.evidence import BayesFactor, Negligible, bayes_factor, negligible
from bayes_mnar.bayes.results.reweighting import PowerScaling, power_scaling, reweighting
from bayes_mnar.bayes.samplers.sampling import sample_posterior
from bayes_mnar.display import Result
from bayes_mnar.errors import ModelError
from bayes_mnar.inference.imputations import Imputations
from bayes_mnar.model.priors import read_priors
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import resolve_seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(FittedModel, Result):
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
        return posterior_file.write(self, path, overwrite)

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
        return corrected(self, level, robust)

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
