"""psi in the user's own terms: the odds ratio for a round step of the outcome."""

import math
from typing import NamedTuple

import numpy as np

from bayes_mnar.model.terms import Terms


class Step(NamedTuple):
    """A rise in the one term of z, and the same in words."""

    size: float
    words: str

    def odds_ratio(self, psi: float) -> str:
        """What the step multiplies the odds of being missing by, as text."""
        ratio = math.exp(min(self.size * psi, 700))
        return f"{ratio:,.2f}" if 0.1 <= ratio < 1000 else f"{ratio:.2g}"


def step_of(terms: Terms) -> Step | None:
    """A step near one standard deviation, if z is the outcome alone and the link is the logit."""
    model = terms.model
    if terms.names["psi"] != (model.response,) or not model.g.is_logit:
        return None
    if model.family == "bernoulli":
        low, high = model.levels or (0, 1)
        return Step(1.0, f"{model.outcome} = {high} rather than {low}")
    if model.transform and model.transform.name in ("log", "log2", "log10"):
        return Step(float(model.to_response(np.array(2.0))), f"a doubling of {model.outcome}")
    power = 10.0 ** math.floor(math.log10(terms.spread))
    size = power * max(k for k in (1, 2, 5) if k * power <= terms.spread * (1 + 1e-9))
    size = max(size, 1.0) if model.outcome_family.is_discrete else size
    return Step(size, f"a rise of {size:,.10g} in {model.response}")
