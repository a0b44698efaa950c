"""The posterior of a study's parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.bayes import labelled
from bayes_mnar.bayes.joint_prior import JointPrior
from bayes_mnar.bayes.likelihood import Joint
from bayes_mnar.bayes.standard import Standard
from bayes_mnar.display import Result
from bayes_mnar.inference.augmented import Augmented
from bayes_mnar.model.compiled import Floats
from bayes_mnar.model.draws import Draws
from bayes_mnar.model.priors import Priors
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.study import Study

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
    def standard(self) -> Standard:
        """The coordinates, free of units, in which the posterior is computed."""
        return Standard(self.study)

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
        from bayes_mnar.bayes.pymc_models import joint_model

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
        return fit_study(self.study, self.augmented, priors=stated, **settings)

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
        if self.augmented is None and self.psi_from == "follow-up":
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
