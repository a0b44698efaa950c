"""The sources of draws that a user gives for a design: one, or rival ones with probabilities."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_mnar.errors import DesignError, format_list
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import Draws, DrawSource, get_draws
from bayes_mnar.parameter_draws.posteriors import DesignSource, Posteriors

SourceWeights: TypeAlias = ArrayLike | Mapping[Any, float]
"""The relative probabilities of rival sources, in their order or by their names."""


def name_sources(source: DesignSource) -> dict[Any, DrawSource]:
    """Return one source of draws, or a list or dictionary of them, as a dictionary by name.

    Sources in a list are numbered from 0, unless they all have distinct names of their own.
    """
    by_name: dict[Any, DrawSource]
    if isinstance(source, Mapping):
        by_name = dict(source)
    elif isinstance(source, Sequence) and not isinstance(source, str):
        names = [getattr(part, "name", "") for part in source]
        has_distinct_names = all(names) and len(set(names)) == len(names)
        keys = names if has_distinct_names else range(len(names))
        by_name = dict(zip(keys, source, strict=True))
    else:
        by_name = {getattr(source, "name", "") or 0: source}
    if not by_name:
        raise DesignError("The list of scenarios is empty. Give at least one.")
    return by_name


def get_first_draws(source: DesignSource) -> Draws:
    """Return the draws of the first source or outcome, to whose rows values by unit are matched."""
    by_name = source.by_outcome if isinstance(source, Posteriors) else name_sources(source)
    return get_draws(next(iter(by_name.values())))


def compute_source_probabilities(source: DesignSource, weights: SourceWeights | None) -> Floats:
    """Check the user's `weights`, and return each source's probability. The default is equal."""
    names = list(name_sources(source))
    if isinstance(weights, pd.Series) and not weights.index.equals(pd.RangeIndex(len(names))):
        weights = weights.to_dict()
    if isinstance(weights, Mapping) and set(weights) == set(names):
        weights = [weights[name] for name in names]
    try:
        values = np.ones(len(names)) if weights is None else np.array(weights, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)  # Refused below.
    if values.shape != (len(names),) or not (np.isfinite(values) & (values > 0)).all():
        raise DesignError(f"weights= needs one positive number for each of {format_list(names)}.")
    return values / values.sum()
