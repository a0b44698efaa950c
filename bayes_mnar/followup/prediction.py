"""What a plan records of its design. A predicted power is kept only where it still applies."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mnar.design import Design
from bayes_mnar.errors import listing, warn
from bayes_mnar.model.budget import Budget
from bayes_mnar.model.compiled import Flags
from bayes_mnar.model.study import Study

# Two distribution functions differ if they are this far apart, and chance cannot explain it.
_APART, _BY_CHANCE = 0.15, 1e-6
_MOST_LOST = 0.1


def prediction(design: Design | None, budget: Budget, study: Study, lost: Flags) -> dict[str, Any]:
    """The record. Its notes qualify the predicted power, and so are not passed on to the test."""
    record: dict[str, Any] = {"budget": str(budget), "notes": []}
    if design is None:
        return record
    record |= {"design": design.title, "shape": design.shape, "algorithm": design.algorithm}
    record["notes"] = [note for note in design.notes if note not in study.notes]
    draws, withheld = design.problem.groups[0], "So the plan states no predicted power."
    if difference := _difference(design, study):
        note = warn(
            f"The design was made for other data: {difference}. The test stays valid, but the "
            "contacts may be a poor choice. Check the units, or make the design from these data. "
            f"{withheld}"
        )
    elif budget != design.budget or draws.n != len(study) or draws.model != study.model:
        note = f"The design was made for another budget, model or number of units. {withheld}"
    elif (share := lost[study.missing].mean()) > _MOST_LOST:
        note = (
            f"The design does not allow for the {share:.0%} of the missing units that are "
            f"unreachable. {withheld}"
        )
    else:
        return record | {
            "alpha": design.problem.alpha,
            "power": design.power,
            "power_interval": list(design.power_interval()),
            "random_power": design.random.power,
            "noncentrality": design.noncentrality,
        }
    record["notes"].append(note)
    return record


def _difference(design: Design, study: Study) -> str:
    """How the study plainly differs from the one behind the design, if it does."""
    fitted = design.problem.study
    if fitted is not None and len(fitted) == len(study):
        shared = [
            name
            for name, column in fitted.frame.items()
            if name in study.frame and column.dtype.kind == study.frame[name].dtype.kind
        ]
        if not np.array_equal(_fingerprints(fitted, shared), _fingerprints(study, shared)):
            return "these rows have other values than those that were fitted"
        return ""
    shifted = [
        name
        for name, column in study.frame.select_dtypes("number").items()
        if all(
            _differs(column, group.covariates.reference.get(name))
            for group in design.problem.groups
        )
    ]
    return f"{listing(shifted)} has another distribution here" if shifted else ""


def _fingerprints(study: Study, names: list[str]) -> np.ndarray:
    """The rows' values, whatever their order and the last digits that a file may lose."""
    parts = [study.frame[name] for name in names] + [pd.Series(study.raw)]
    table = pd.concat(parts, axis=1, ignore_index=True)
    table = table.astype(dict.fromkeys(table.select_dtypes("number"), np.float32))
    return np.sort(pd.util.hash_pandas_object(table, index=False).to_numpy())


def _differs(column: pd.Series, assumed: pd.Series | None) -> bool:
    if assumed is None or not pd.api.types.is_numeric_dtype(assumed):
        return False
    test = stats.ks_2samp(column, assumed, method="asymp")
    return bool(test.statistic > _APART and test.pvalue < _BY_CHANCE)
