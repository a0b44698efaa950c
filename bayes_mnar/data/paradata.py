"""Paradata: columns that are known only for nonrespondents, such as the number of calls.

They may enter the selection probabilities, the prediction of the missing outcomes and the model of
who answers. They cannot enter the missingness model, since respondents lack them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.sample import Sample
from bayes_mnar.data.study import Study
from bayes_mnar.errors import DataError, DesignError, ModelError, format_list, suggest_name
from bayes_mnar.frames import NOT_RECORDED, require_columns
from bayes_mnar.model.scales import normalise_level
from bayes_mnar.numerics.compiled import Floats

RelativeRates = Mapping[str, Mapping[Any, float]]
"""By column of paradata and then by its value, a multiple of the design's rate of contact."""

_MAX_CATEGORIES = 50
_RATES_EXAMPLE = "{'reason': {'refused': 0.5, 'moved': 2}}"


def attach_paradata(
    studies: Sequence[Study], data: pd.DataFrame, names: str | Sequence[str]
) -> tuple[Study, ...]:
    """Return the studies with these columns of `data` as their sample's paradata.

    Only the nonrespondents' cells are read. A blank among them is a value of its own.
    """
    names = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    if not names:
        return tuple(studies)
    require_columns(data, names)
    sample = studies[0].sample
    in_model = [*sample.frame, *(study.column for study in studies)]
    repeated = [name for name in names if name in in_model]
    if repeated:
        raise ModelError(
            f"{format_list(repeated)} is in the formula and in paradata=. A column that is known "
            "for everybody belongs in the formula, and one for nonrespondents alone in paradata=."
        )
    paradata = pd.DataFrame({name: _read_column(sample, data[name]) for name in names})
    sample = replace(sample, paradata=paradata)
    return tuple(replace(study, sample=sample) for study in studies)


def _read_column(sample: Sample, column: pd.Series) -> pd.Series:
    """Return one column as numbers or categories, with a row for each unit of the sample."""
    rows = np.flatnonzero(sample.contactable)
    cells = sample.codes.blank_missing(column).take(sample.positions[rows])
    cells = columns.blank_missing_markers(cells)
    values = pd.Series(columns.read_covariate(cells, categorical=False), rows)
    if values.isna().all():
        raise DataError(
            f"The paradata {column.name!r} are blank for every nonrespondent. Remove the column "
            "from paradata=."
        )
    if values.dtype != "category":
        if np.isinf(values).any():
            raise DataError(f"The paradata {column.name!r} hold an infinite value. Correct it.")
    elif len(values.cat.categories) > _MAX_CATEGORIES:
        raise DataError(
            f"The paradata {column.name!r} have {len(values.cat.categories):,} categories. Merge "
            f"them into at most {_MAX_CATEGORIES}, or turn dates into numbers."
        )
    elif values.hasnans:
        levels = list(dict.fromkeys([*values.cat.categories, NOT_RECORDED]))
        values = values.cat.set_categories(levels).fillna(NOT_RECORDED)
    return values.reindex(range(len(sample)))


def build_paradata_terms(sample: Sample) -> Floats:
    """Return the paradata's terms, of shape (terms, nonrespondents).

    Each category has an indicator, but for the most common. A number has itself, with its median in
    the place of a blank, and an indicator of the blanks.
    """
    terms = []
    paradata = pd.DataFrame() if sample.paradata is None else sample.paradata[sample.contactable]
    for _, column in paradata.items():
        if column.dtype == "category":
            terms += [column == level for level in column.value_counts().index[1:]]
        else:
            terms += [column.fillna(column.median()), column.isna()]
    matrix = np.array(terms, dtype=float).reshape(len(terms), sample.n_contactable)
    return matrix[np.ptp(matrix, axis=1) > 0]


def read_relative_rates(sample: Sample, rates: RelativeRates | None) -> Floats | None:
    """Return each unit's multiple of the design's rate. The multiples of several columns multiply.

    A value that is not listed has the multiple 1, and so has a respondent.
    """
    if rates is None:
        return None
    if not (isinstance(rates, Mapping) and all(isinstance(r, Mapping) for r in rates.values())):
        raise DesignError(f"rates= gives multiples by column and value, as in {_RATES_EXAMPLE}.")
    paradata = pd.DataFrame() if sample.paradata is None else sample.paradata
    multiples = np.ones(len(sample))
    for name, rate_by_value in rates.items():
        if name not in paradata:
            raise DesignError(f"rates= names {name!r}, which is not in paradata=. Add it there.")
        spellings = paradata[name].astype(object).map(normalise_level, na_action="ignore")
        labels = sample.value_labels.get(name, {})
        code_by_label = {normalise_level(label): code for code, label in labels.items()}
        for value, rate in rate_by_value.items():
            code = code_by_label.get(normalise_level(value), value)
            in_stratum = (spellings == normalise_level(code)).to_numpy()
            if not in_stratum.any():
                known = paradata[name].dropna().unique()
                raise DesignError(
                    f"No nonrespondent has {name} = {value!r}. {suggest_name(value, known)}"
                )
            multiples[in_stratum] *= _require_positive_rate(rate, f"{name} = {value!r}")
    return multiples


def _require_positive_rate(rate: object, stratum: str) -> float:
    if isinstance(rate, Real) and not isinstance(rate, bool) and 0 < float(rate) < np.inf:
        return float(rate)
    raise DesignError(
        f"The rate for {stratum} must be a positive multiple, not {rate!r}. With a rate of 0, "
        "nothing would be known of that stratum. Mark units that cannot be contacted with "
        "unreachable=."
    )
