"""`varying_psi`: a prior under which psi is not the same for everyone.

A unit's own psi is the draw's psi plus ``psi_by @ v(x)``. The terms v are a `Pattern` of the
covariates, and each draw has its own random slopes ``psi_by``.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.display import Result
from bayes_mnar.errors import ModelError, format_list, suggest_name
from bayes_mnar.estimators.targets import Target
from bayes_mnar.model.basis import Basis
from bayes_mnar.model.priors import Priors
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.terms import Units
from bayes_mnar.model.whitening import compute_weighted_whitener
from bayes_mnar.names import quote_column
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng, resolve_seed
from bayes_mnar.parameter_draws.draws import Draws, DrawSource, get_draws
from bayes_mnar.parameter_draws.posteriors import Posteriors
from bayes_mnar.parameter_draws.resampled import RealOutcomes
from bayes_mnar.parameter_draws.sampling import Sampling, get_sampling

N_PATTERN_ROWS = 20_000
"""A pattern is standardised on so many rows that stand for the population."""
_MIN_DRAWS = 400
"""Fewer draws are repeated up to this number, each time with other slopes."""
_MAX_STANDARD_SCORE = 3.0
"""A pattern's terms are clipped here. A rare category would otherwise get an absurd psi."""


def varying_psi(
    source: DrawSource | Posteriors,
    spread: float = 1.0,
    *,
    by: Sequence[str] | str | None = None,
    seed: int | None = None,
) -> Any:
    """Let psi vary between units, to see how robust a design is to that variation.

    In each draw, psi is linear in the covariates, with normally distributed slopes. The test still
    has a single psi, and estimates the mean of psi weighted by each unit's information. The
    predicted power allows for that to first order. `robust_design` then also tries higher floors
    on the selection probabilities, up to random recovery, and keeps the most powerful design.

    The variation has no preferred direction, so it can strengthen the effect among the units that a
    design favours as well as weaken it. The expected power may therefore still favour a
    concentrated design. For protection, set a ``floor``, or design for the estimate.

    Parameters
    ----------
    source : Posterior, Posteriors, draws or Scenario
        Its psi becomes the mean over the units, and must not be 0 in every draw. The only outcome
        term of the missingness model must be the outcome itself. A `Resampled` population, or a
        result of this function, is refused.
    spread : float, default 1
        The standard deviation of psi between units, as a multiple of the root mean square of the
        source's psi. At 1, about a sixth of the units have an effect of the opposite sign.
    by : list of str, optional
        The covariates that psi may vary with. The default is all.
    seed : int, optional
        Makes the slopes reproducible.

    Returns
    -------
    VaryingPsi
        A source for `robust_design`, `compare_designs` and `simulate_power`.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> bold = bm.local_design(truth, c1=0.3)
    >>> bm.evaluate(bm.varying_psi(truth, seed=1), bold).power < bold.power
    True
    """
    if isinstance(source, Posteriors):
        return source.each(partial(varying_psi, spread=spread, by=by, seed=resolve_seed(seed)))
    draws = get_draws(source)
    seed = resolve_seed(seed)
    _check_arguments(draws, spread)
    covariates = _select_covariates(draws.model, by)
    root_mean_square_psi = math.sqrt(np.mean(draws.psi**2))
    if not (covariates and root_mean_square_psi):
        raise ModelError("psi can vary only if there are covariates, and if it is not 0.")

    pattern = _build_pattern(draws, covariates)
    psi_sd = spread * root_mean_square_psi
    repeated_draws = draws.take(np.arange(max(len(draws), _MIN_DRAWS)) % len(draws))
    varied_draws = pattern.add_to_draws(repeated_draws, psi_sd, seed)
    note = (
        f"psi is assumed to vary with {format_list(covariates)}, with a standard deviation of "
        f"{psi_sd:.3g} between units. Predicted power allows for that to first order."
    )
    notes = (*getattr(source, "notes", ()), Note(note, Kind.TEST_ONLY))
    return VaryingPsi(varied_draws, source, float(spread), covariates, seed, notes)


@dataclass(frozen=True, eq=False, repr=False)
class VaryingPsi(Result):
    """Draws in which psi varies with the covariates, as `varying_psi` returns them.

    The table gives the 5%, 50% and 95% quantiles of the mean of psi over the units (``mean psi``),
    and of psi for a single unit (``a unit's psi``).

    Attributes
    ----------
    source : Posterior, draws or Scenario
        The source whose psi is the mean over the units.
    spread : float
        The standard deviation of psi between units, as a multiple of its root mean square.
    by : tuple of str
        The covariates that psi varies with.
    seed : int
        The seed that reproduces the slopes.
    """

    draws: Draws
    source: DrawSource
    """The source whose psi is the mean over the units."""
    spread: float
    """The standard deviation of psi between units, as a multiple of its root mean square."""
    by: tuple[str, ...]
    """The covariates that psi varies with."""
    seed: int
    notes: tuple[str, ...]

    @property
    def priors(self) -> Priors:
        """The source's priors. That of psi is for its mean over the units."""
        return getattr(self.source, "priors", {})

    @property
    def psi_from(self) -> str | None:
        """Which data the source's psi learns from, if it is a posterior."""
        return getattr(self.source, "psi_from", None)

    @property
    def sampling(self) -> Sampling:
        """How the source's draws were made. Each counts as often as it is repeated here."""
        sampling = get_sampling(self.source)
        positions = np.arange(len(self.draws)) % sampling.n_draws
        held = sampling.held_psi
        if held is not None and held.spread is not None:
            held = held._replace(spread=held.spread[positions])
        return sampling._replace(stratified=sampling.stratified[positions], held_psi=held)

    def refit(self, priors: Mapping[str, Any]) -> "VaryingPsi":
        """Return the same variation in psi, about the source's draws under other priors."""
        source: Any = self.source
        if not hasattr(source, "refit"):
            raise ModelError(
                "A scenario has fixed values, so it cannot be refitted. Apply varying_psi() to the "
                "result of fit() or prior_draws()."
            )
        return varying_psi(source.refit(priors), self.spread, by=self.by, seed=self.seed)

    @property
    def title(self) -> str:
        """The caption of the table."""
        return "Quantiles of the mean of psi over the units, and of psi for a single unit"

    def to_frame(self) -> pd.DataFrame:
        """Return quantiles of psi's mean over the units, and of a single unit's psi."""
        probabilities = [0.05, 0.5, 0.95]
        mean_psi = self.draws.psi
        unit_psi = mean_psi + self.draws.compute_psi_deviation(self.draws.typical_units)
        quantiles = {
            "mean psi": np.quantile(mean_psi, probabilities),
            "a unit's psi": np.quantile(unit_psi, probabilities),
        }
        return pd.DataFrame(quantiles, index=["5%", "50%", "95%"]).T

    def conclusion(self) -> str:
        """Say what a varying psi means for the test and the design."""
        result = f"In these {len(self.draws):,} draws, psi varies with {format_list(self.by)}."
        return " ".join([result, *self._list_key_sentences()])

    def _list_key_sentences(self) -> list[str]:
        return [
            "The test estimates the mean of psi among the units that are followed up, so a "
            "concentrated design may miss the effect."
        ]


@dataclass(frozen=True, eq=False)
class Pattern:
    """Terms of the covariates that have mean 0 and variance 1, and are uncorrelated."""

    basis: Basis | None
    """Gives the original terms. None stands for those of the outcome's regression."""
    centre: Floats
    """The mean of each original term, as a column."""
    whitening: Floats
    """Of shape (standardised terms, original terms)."""

    @classmethod
    def from_terms(cls, basis: Basis | None, terms: Floats) -> "Pattern":
        """Standardise `terms`, of shape (terms, rows), on rows that stand for the population.

        Constant and collinear terms are dropped.
        """
        centre = terms.mean(axis=1, keepdims=True)
        is_varying = np.ptp(terms, axis=1, keepdims=True) > 0
        whitening = compute_weighted_whitener(
            (terms - centre) * is_varying, np.ones(terms.shape[1])
        )
        return cls(basis, centre, whitening)

    def __call__(self, units: Units) -> Floats:
        """Return the units' standardised terms, of shape (terms, units), clipped to within 3."""
        terms = units.x if self.basis is None else self.basis(units.frame)
        standardised = self.whitening @ (terms - self.centre)
        return np.clip(standardised, -_MAX_STANDARD_SCORE, _MAX_STANDARD_SCORE)

    def add_to_draws(self, draws: Draws, psi_sd: Floats | float, seed: int) -> Draws:
        """Give each draw normal slopes on these terms, so that psi varies between units.

        `psi_sd` is the standard deviation between units: one number, or a column by draw. The
        slopes come in pairs of opposite sign, so that no direction is favoured by accident.
        """
        n_terms = len(self.whitening)
        n_pairs = (len(draws) + 1) // 2
        first_half = make_rng(seed, "variation").normal(size=(n_pairs, n_terms))
        standard_slopes = np.vstack([first_half, -first_half])[: len(draws)]
        slopes = standard_slopes * (psi_sd / math.sqrt(n_terms))
        return replace(draws.with_values(psi_by=slopes), psi_pattern=self)


def _check_arguments(draws: Draws, spread: float) -> None:
    """Raise an error unless `spread` is positive, and these draws have one psi that can vary."""
    is_number = isinstance(spread, Real) and not isinstance(spread, bool)
    if not (is_number and 0 < float(spread) < math.inf):
        raise ModelError(f"spread= must be a positive number, such as 1, not {spread!r}.")
    if isinstance(draws, RealOutcomes) or draws.psi_pattern:
        raise ModelError(
            "varying_psi() takes a scenario, a posterior or prior draws, and can be applied only "
            "once."
        )
    z_names = draws.terms.names["psi"]
    if z_names != (draws.model.response,):
        raise ModelError(
            "varying_psi() needs the outcome alone as the term of psi, not "
            f"{format_list(z_names)}. With terms such as x:y, give each of them a prior instead."
        )


def _select_covariates(model: SelectionModel, by: Sequence[str] | str | None) -> tuple[str, ...]:
    """Return the covariates that `by` names, which must be the model's, or by default them all."""
    if by is None:
        return model.covariates
    names = (by,) if isinstance(by, str) else tuple(by)
    for name in names:
        if name not in model.covariates:
            raise ModelError(f"{name!r} is not a covariate. {suggest_name(name, model.covariates)}")
    return names


def _build_pattern(draws: Draws, covariates: Sequence[str]) -> Pattern:
    """Build the pattern of these covariates' main effects, standardised in the population."""
    frame = draws.covariates.select_points(N_PATTERN_ROWS)
    right_side = " + ".join(map(quote_column, covariates))
    formula = f"{quote_column(draws.model.outcome)} ~ {right_side}"
    basis = Target.from_formula(draws.model, formula).build_basis(frame)
    return Pattern.from_terms(basis, basis(frame))
