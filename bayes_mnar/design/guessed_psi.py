"""The one draw that has a guessed psi, and the other parameters at their mean given it.

`local_design` takes that draw for the truth when the user gives ``psi=``.
"""

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from bayes_mnar.errors import DesignError
from bayes_mnar.model.priors import Prior
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import Draws, DrawSource, get_draws
from bayes_mnar.parameter_draws.posteriors import DesignSource
from bayes_mnar.parameter_draws.scenario import read_coefficients

PsiGuess: TypeAlias = ArrayLike | Mapping[str, float]
"""A number for a scalar psi, or a value for each term, in their order or by their names."""

_REFIT_OPTIONS = {
    "draws": 100,
    "chains": 4,
    "method": "auto",
    "psi_from": "follow-up",
    "progress": False,
}
"""For a posterior's fit, of which only the mean is used. Given psi, it does not matter where psi
would learn from."""


class _Refittable(Protocol):
    """A source of draws that has priors, and can be drawn again under others."""

    priors: Mapping[str, Any]

    def refit(self, priors: Mapping[str, Any], **options: object) -> DrawSource:
        """Return the same source under other priors."""


def condition_on_psi(source: DesignSource, psi: PsiGuess) -> Draws:
    """Return one draw with this `psi`, and the other parameters at their mean given it.

    A scenario keeps its other values. A source with priors is fitted again with psi fixed. Plain
    draws are interpolated.
    """
    draws = get_draws(source)
    value = read_coefficients("psi", psi, draws.terms.names["psi"])
    if len(draws) == 1:
        return draws.with_values(psi=value[None])
    if not hasattr(source, "refit"):
        return _interpolate_draws(draws, value)

    refittable = cast(_Refittable, source)
    priors = {**refittable.priors, "psi": Prior("DiracDelta", c=value)}
    options = _REFIT_OPTIONS if hasattr(source, "options") else {}  # Only a posterior has any.
    means = get_draws(refittable.refit(priors, **options)).mean().values
    return draws.with_values(**{**means, "psi": value[None]})


def _interpolate_draws(draws: Draws, psi: Floats) -> Draws:
    """Predict each parameter at `psi` from its regression on psi over the draws.

    The regression is quadratic in each term of psi that takes more than two values. A positive
    parameter is regressed on the log scale. A `psi` outside the range of the draws is refused.
    """
    lowest, highest = draws.psi.min(axis=0), draws.psi.max(axis=0)
    if (psi < lowest).any() or (psi > highest).any():
        ranges = [f"{low:.3g} to {high:.3g}" for low, high in zip(lowest, highest, strict=True)]
        raise DesignError(
            f"The guess psi={psi.tolist()} lies outside the draws of psi, which run from "
            f"{', '.join(ranges)}. Guess within that range, or sample with psi held at the guess."
        )
    # The terms are centred at the guess, so the intercept is the prediction there.
    centred = (draws.psi - psi) / np.where(highest > lowest, highest - lowest, 1)
    is_quadratic = [len(np.unique(column)) > 2 for column in centred.T]
    terms = np.column_stack([np.ones(len(draws)), centred, centred[:, is_quadratic] ** 2])
    intercept_weights = np.linalg.pinv(terms)[0]

    values = {"psi": psi[None]}
    for name, sample in draws.values.items():
        if name == "psi":
            continue
        if name in draws.terms.parameters and draws.terms.parameters[name].is_positive:
            prediction = np.exp(intercept_weights @ np.log(sample))
        else:
            prediction = intercept_weights @ sample
        values[name] = np.asarray(prediction)[None]
    return draws.with_values(**values)
