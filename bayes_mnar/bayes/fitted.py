"""A study's posterior draws, with the prior and the likelihood behind them."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import JointLikelihood, Observations
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.bayes.samplers.laplace import Density, ridge_slope
from bayes_mnar.data.augmented import Augmented
from bayes_mnar.data.study import Study
from bayes_mnar.errors import warn
from bayes_mnar.inference.overlap import extrapolation
from bayes_mnar.inference.residuals import departure_from_family
from bayes_mnar.model.priors import Priors, PsiFrom
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Kind, as_note
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import stream
from bayes_mnar.sources.draws import Draws


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """What every result of a posterior is computed from. `Posterior` adds the methods."""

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
        positions = self.prior.draw_psi(10_000, stream(self.seed, "prior of psi"))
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
