"""The one draw that has a guessed psi, and the other parameters at their mean given it."""

from typing import Any

import numpy as np

from bayes_mnar.errors import DesignError
from bayes_mnar.model.priors import Prior
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.sources.draws import Draws, draws_of
from bayes_mnar.sources.scenario import coefficients

_FOR_A_MEAN = {
    "draws": 100,
    "chains": 4,
    "method": "auto",
    "psi_from": "follow-up",
    "progress": False,
}
"""The options of a posterior's fit. Given psi, it does not matter where psi would learn from."""


def given_psi(source: Any, psi: Any) -> Draws:
    """A scenario keeps its other values. A source with priors is fitted again with psi fixed."""
    draws = draws_of(source)
    value = coefficients("psi", psi, draws.terms.names["psi"])
    if len(draws) == 1:
        return draws.with_values(psi=value[None])
    if not hasattr(source, "refit"):
        return _interpolated(draws, value)
    fixed = {**source.priors, "psi": Prior("DiracDelta", c=value)}
    again = source.refit(fixed, **(_FOR_A_MEAN if hasattr(source, "options") else {}))
    return draws.with_values(**(dict(again.draws.mean().values) | {"psi": value[None]}))


def _interpolated(draws: Draws, psi: Floats) -> Draws:
    """Each parameter by its regression on psi, which is quadratic if the draws allow that."""
    low, high = draws.psi.min(axis=0), draws.psi.max(axis=0)
    if (psi < low).any() or (psi > high).any():
        ranges = ", ".join(f"{a:.3g} to {b:.3g}" for a, b in zip(low, high, strict=True))
        raise DesignError(
            f"The draws of psi run from {ranges}, so they do not say what the other parameters "
            f"would be at {psi.tolist()}. Guess within that range, or sample with psi held there."
        )
    offsets = (draws.psi - psi) / np.where(high > low, high - low, 1)
    curved = [len(np.unique(column)) > 2 for column in offsets.T]
    terms = np.column_stack([np.ones(len(draws)), offsets, offsets[:, curved] ** 2])
    weights = np.linalg.pinv(terms)[0]
    values = {"psi": psi[None]}
    for name, drawn in draws.values.items():
        is_positive = name in draws.terms.parameters and draws.terms.parameters[name].positive
        mean = np.exp(weights @ np.log(drawn)) if is_positive else weights @ drawn
        values.setdefault(name, np.asarray(mean)[None])
    return draws.with_values(**values)
