"""`varying_psi`: a prior under which psi is not the same for everyone."""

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
from bayes_mnar.model.basis import Basis, spanning
from bayes_mnar.model.terms import Units
from bayes_mnar.names import quote_column
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng, resolve_seed
from bayes_mnar.parameter_draws.draws import Draws, get_draws
from bayes_mnar.parameter_draws.posteriors import Posteriors
from bayes_mnar.parameter_draws.resampled import RealOutcomes

_FEWEST_DRAWS = 400
# In standard deviations. A rare category would otherwise get an absurd psi.
_REACH = 3.0


@dataclass(frozen=True, eq=False)
class Pattern:
    """Terms of the covariates that have mean 0 and variance 1, and are uncorrelated."""

    basis: Basis | None
    """None stands for the terms of the outcome's regression."""
    centre: Floats
    whitening: Floats

    @classmethod
    def of(cls, basis: Basis | None, terms: Floats) -> "Pattern":
        """From the `terms` of some rows that stand for the population."""
        centre = terms.mean(axis=1, keepdims=True)
        varies = np.ptp(terms, axis=1, keepdims=True) > 0
        return cls(basis, centre, spanning((terms - centre) * varies, np.ones(terms.shape[1])))

    def __call__(self, units: Units) -> Floats:
        terms = units.x if self.basis is None else self.basis(units.frame)
        return np.clip(self.whitening @ (terms - self.centre), -_REACH, _REACH)

    def added_to(self, draws: Draws, sizes: Floats | float, seed: int) -> Draws:
        """The draws, each with normal slopes that give psi a standard deviation of `sizes`."""
        count = len(self.whitening)
        # In pairs of opposite sign, so that no direction is favoured by chance.
        half = make_rng(seed, "variation").normal(size=((len(draws) + 1) // 2, count))
        slopes = np.vstack([half, -half])[: len(draws)] * (sizes / math.sqrt(count))
        return replace(draws.with_values(psi_by=slopes), variation=self)


@dataclass(frozen=True, eq=False, repr=False)
class VaryingPsi(Result):
    """Another source's draws, each with its own pattern of psi over the covariates."""

    draws: Draws
    source: Any
    spread: float
    by: tuple[str, ...]
    seed: int
    notes: tuple[str, ...]

    @property
    def priors(self) -> Any:
        """The source's priors. That of psi is for its mean over the units."""
        return getattr(self.source, "priors", {})

    @property
    def psi_from(self) -> str | None:
        """The source's setting."""
        return getattr(self.source, "psi_from", None)

    def refit(self, priors: Mapping[str, Any]) -> "VaryingPsi":
        """The same variation, about the source's draws under other priors."""
        if not hasattr(self.source, "refit"):
            raise ModelError("A scenario has fixed values. Vary the result of fit or prior_draws.")
        return varying_psi(self.source.refit(priors), self.spread, by=self.by, seed=self.seed)

    @property
    def title(self) -> str:
        return f"{len(self.draws):,} draws in which psi varies with {', '.join(self.by)}"

    def to_frame(self) -> pd.DataFrame:
        """Quantiles of psi's mean over the units, and of a single unit's psi."""
        mean, shares = self.draws.psi, [0.05, 0.5, 0.95]
        own = mean + self.draws.deviation(self.draws.typical_units)
        rows = {"mean psi": np.quantile(mean, shares), "a unit's psi": np.quantile(own, shares)}
        return pd.DataFrame(rows, ["5%", "50%", "95%"]).T

    def conclusion(self) -> str:
        return (
            "The test stays that of one psi. It sees the mean of psi where the follow-up goes, so "
            "a design that concentrates may miss the effect."
        )


def varying_psi(
    source: Any,
    spread: float = 1.0,
    *,
    by: Sequence[str] | str | None = None,
    seed: int | None = None,
) -> Any:
    """Add to a prior the doubt that psi is the same for everyone.

    Each draw gets a psi that is linear in the covariates, with normal slopes. The test stays the
    one of a single psi, and designs and comparisons weigh the risk of looking in the wrong place.

    Parameters
    ----------
    source : Posterior, draws or Scenario
        Its psi becomes the mean over the units. z must be the outcome alone.
    spread : float, default 1
        The standard deviation of psi between units, as a multiple of the root mean square of the
        source's psi. At 1, about a sixth of the units have an effect of the other sign.
    by : list of str, optional
        The covariates that psi may vary with. The default is all.
    seed : int, optional
        Fixes the slopes.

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
    draws, seed = get_draws(source), resolve_seed(seed)
    model = draws.model
    if isinstance(spread, bool) or not (isinstance(spread, Real) and 0 < float(spread) < math.inf):
        raise ModelError(f"spread must be a positive number, such as 1, not {spread!r}.")
    if isinstance(draws, RealOutcomes) or draws.variation:
        raise ModelError("varying_psi takes a scenario, a posterior or prior draws, and only once.")
    if draws.terms.names["psi"] != (model.response,):
        raise ModelError(
            f"varying_psi needs the outcome alone in z, not {format_list(draws.terms.names['psi'])}. "
            "With terms such as x:y, give each of them a prior instead."
        )
    names = tuple(model.covariates if by is None else [by] if isinstance(by, str) else by)
    for name in names:
        if name not in model.covariates:
            raise ModelError(f"{name!r} is not a covariate. {suggest_name(name, model.covariates)}")
    size = math.sqrt(np.mean(draws.psi**2))
    if not (names and size):
        raise ModelError("psi can vary only if there are covariates, and if it is not 0.")
    frame = draws.covariates.points(20_000)
    basis = Target.of(
        model, f"{quote_column(model.outcome)} ~ {' + '.join(map(quote_column, names))}"
    ).basis(frame)
    draws = draws.take(np.arange(max(len(draws), _FEWEST_DRAWS)) % len(draws))
    varied = Pattern.of(basis, basis(frame)).added_to(draws, spread * size, seed)
    note = (
        f"psi is taken to vary with {format_list(names)}, with a standard deviation of "
        f"{spread * size:.3g} between units. Predicted power allows for that to first order."
    )
    notes = (*getattr(source, "notes", ()), Note(note, Kind.TEST_ONLY))
    return VaryingPsi(varied, source, float(spread), names, seed, notes)
