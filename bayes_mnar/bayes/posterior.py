"""The posterior of a study's parameters."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import Joint
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.bayes.results import labelled
from bayes_mnar.bayes.results.bayes_factor import BayesFactor, bayes_factor
from bayes_mnar.bayes.results.corrected import CorrectedEstimates, corrected
from bayes_mnar.bayes.results.imputation import Imputations, impute
from bayes_mnar.bayes.results.negligible import Negligible, negligible
from bayes_mnar.bayes.results.predictive_check import PredictiveCheck, predictive_check
from bayes_mnar.bayes.results.reweighting import PowerScaling, power_scaling, reweighting
from bayes_mnar.compiled import Floats
from bayes_mnar.data.augmented import Augmented
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result
from bayes_mnar.inference.residuals import departure_from_normal
from bayes_mnar.model.priors import Priors, read_priors
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.plots import densities as plots
from bayes_mnar.sources.draws import Draws
from bayes_mnar.workers import resolve_seed, stream

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """Draws of beta, sigma, lam and psi in the data's own units, and how they were made."""

    draws: Draws
    priors: Priors
    """The priors that the user stated."""
    psi_from: str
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
    def likelihood(self) -> Joint:
        """The joint likelihood of all that is known."""
        return Joint(self.standard, self.augmented)

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, with the groups log_prior and, if it is small, log_likelihood."""
        return labelled.inference_data(self)

    @cached_property
    def pymc_model(self) -> Any:
        """The joint `pm.Model`. Sampled as it stands, it gives the posterior of psi_from="all"."""
        from bayes_mnar.bayes.models.pymc_models import joint_model

        # Sampling it can take psi well beyond the draws of a cut posterior.
        unknown = self.likelihood.unknown
        steepness = max(unknown.steepness(self.values).max(), unknown.usual_steepness)
        return joint_model(self.prior, self.likelihood, steepness)

    def refit(self, priors: Mapping[str, Any] | None = None, **changes: Any) -> "Posterior":
        """Fit again with `priors` in place of the stated ones, or with other options of `fit`.

        Left out, the priors stay as they are. ``priors={}`` gives the defaults.
        """
        from bayes_mnar.bayes.fitting import fit_study

        settings = {"psi_from": self.psi_from, "seed": self.seed, **self.options, **changes}
        stated = self.priors if priors is None else priors
        again = fit_study(self.study, self.augmented, priors=stated, **settings)
        of_data = [note for note in self.notes if note not in self.own_notes]
        return replace(again, notes=(*of_data, *again.own_notes))

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> Path:
        """Write a netCDF file for `load_posterior`. It holds the study's rows."""
        from bayes_mnar.bayes.posterior_file import save

        return save(self, path, overwrite)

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
        missing, so that it rests on the mechanism and little on normality. Otherwise it is the
        mean that the imputations give.
        """
        return corrected(self, level, robust)

    def impute(self, count: int = 20, *, seed: int | None = None) -> Imputations:
        """`count` completed data sets. Left out, the seed is the fit's."""
        return impute(self, count, self.seed if seed is None else resolve_seed(seed))

    def predictive_check(self, replicates: int = 400) -> PredictiveCheck:
        """The study beside `replicates` that the posterior generates."""
        return predictive_check(self, replicates, self.seed)

    @cached_property
    def prior_of_psi(self) -> Floats:
        """Draws of psi from its prior, in users' units."""
        positions = self.prior.draw_psi(10_000, stream(self.seed, "prior of psi"))
        return self.standard.natural(self.prior.values(positions))

    @property
    def _psi_is_prior(self) -> bool:
        return self.augmented is None and self.psi_from == "follow-up"

    @property
    def notes_on_psi(self) -> tuple[str, ...]:
        """The notes of a result that rests on psi."""
        unlearnt = "There has been no follow-up, so what this says of MNAR is the prior of psi."
        return (*self.notes, unlearnt) if self._psi_is_prior else self.notes

    @property
    def notes_on_outcomes(self) -> tuple[str, ...]:
        """The notes of a result that rests on the normal model for unseen outcomes too."""
        shape = departure_from_normal(self.study)
        note = f"Unseen outcomes are taken as normal given x, but {shape}. Try a transform."
        return (*self.notes_on_psi, note) if shape else self.notes_on_psi

    def plot(
        self, ax: "Axes | None" = None, parameter: str = "psi", term: str | None = None
    ) -> "Axes":
        """The posterior of one term, by default the first of psi beside its prior."""
        values, name = labelled.one_column(self.draws, parameter, term)
        samples = {"posterior": values}
        if parameter == "psi":
            names = self.draws.terms.names["psi"]
            samples["prior"] = self.prior_of_psi[
                :, names.index(labelled.one_term("psi", term, names))
            ]
        return plots.plot_densities(samples, name, ax)

    @property
    def title(self) -> str:
        known = len(self.study) - int(self.study.missing.sum())
        recovered = (
            "" if self.augmented is None else f", {self.augmented.missing.sum():,} recovered"
        )
        return (
            f"Posterior: {self.model.formula}; {self.model.link} missingness on "
            f"{self.model.missingness}; {len(self.study):,} units, {known:,} respondents{recovered}"
        )

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Each term's mean, standard deviation and equal-tailed interval."""
        return labelled.describe(labelled.columns(self.draws), level)

    def conclusion(self) -> str:
        if self._psi_is_prior:
            return (
                "Stage-one data cannot tell MNAR from MAR, so psi keeps its prior. The other "
                "parameters are fitted given each value of psi."
            )
        source = "the follow-up alone" if self.psi_from == "follow-up" else "the normal model too"
        psi = self.to_frame().loc["psi"]
        clear = psi.index[np.sign(psi.iloc[:, 2]) == np.sign(psi.iloc[:, 3])]
        verdict = (
            f"The 95% interval excludes 0 for {', '.join(clear)}, which points to MNAR."
            if len(clear)
            else "Its 95% interval includes 0, which does not show that the data are MAR."
        )
        return f"psi is learnt from {source}. {verdict}"
