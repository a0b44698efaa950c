"""An outcome's levels and its mean in words, with the `labels` that a file gave its codes."""

from collections.abc import Mapping
from typing import Any

from bayes_mnar.model.selection import SelectionModel

Labels = Mapping[Any, str] | None


def level_names(model: SelectionModel, labels: Labels = None) -> list[str]:
    """The levels of a binary or ordinal outcome, from low to high."""
    return [str((labels or {}).get(level, level)) for level in model.levels or (0, 1)]


def mean_in_words(model: SelectionModel, labels: Labels = None) -> str:
    """Such as "mean of cost", or "share with smokes = yes"."""
    if model.family == "bernoulli":
        return f"share with {model.outcome} = {level_names(model, labels)[1]}"
    return f"mean {'score ' * (model.family == 'ordinal')}of {model.outcome}"
