"""One source of draws, or a list or dictionary of them with their weights."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.compiled import Floats
from bayes_mnar.errors import DesignError, listing


def sources(source: Any) -> dict[Any, Any]:
    """One source of draws, a list or a dictionary of them, as a dictionary by name."""
    if isinstance(source, Mapping):
        named = dict(source)
    elif isinstance(source, Sequence) and not isinstance(source, str):
        names = [getattr(part, "name", "") for part in source]
        distinct = all(names) and len(set(names)) == len(names)
        named = dict(zip(names if distinct else range(len(names)), source, strict=True))
    else:
        named = {getattr(source, "name", "") or 0: source}
    if not named:
        raise DesignError("The list of scenarios is empty. Give at least one.")
    return named


def source_shares(source: Any, weights: Any) -> Floats:
    """The probability of each of `sources(source)`."""
    names = list(sources(source))
    if isinstance(weights, pd.Series) and not weights.index.equals(pd.RangeIndex(len(names))):
        weights = weights.to_dict()
    if isinstance(weights, Mapping) and set(weights) == set(names):
        weights = [weights[name] for name in names]
    try:
        shares = np.ones(len(names)) if weights is None else np.array(weights, dtype=float)
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.shape != (len(names),) or not (np.isfinite(shares) & (shares > 0)).all():
        raise DesignError(f"weights needs one positive number for each of {listing(names)}.")
    return shares / shares.sum()
