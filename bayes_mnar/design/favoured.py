"""Whom a rule favours: the chance of contact in groups of each covariate."""

from itertools import pairwise

import numpy as np
import pandas as pd

from bayes_mnar.display import format_number
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.numerics.compiled import Flags, Floats


def favoured(
    frame: pd.DataFrame, missing: Floats, probability: Floats, selected: Flags | None = None
) -> pd.DataFrame:
    """For each level or fifth of each covariate: its missing units, and their chance of contact.

    `missing` counts the missing units at each row. The covariates that matter most come first.
    The contacts are those `selected`, or else the number expected.
    """
    parts, overall = {}, missing @ probability / missing.sum()
    for name, column in frame.items():
        codes, labels = grouped(column, missing)
        count = np.bincount(codes, missing, len(labels))
        contacts = np.bincount(codes, missing * probability, len(labels))
        table = pd.DataFrame({"missing": count, "contacts": contacts}, index=labels)[count > 0]
        parts[name] = table.assign(probability=table["contacts"] / table["missing"])
        if selected is not None:
            drawn = np.bincount(codes[selected], minlength=len(labels))[count > 0]
            parts[name] = parts[name].assign(missing=table["missing"].astype(int), contacts=drawn)
    if not parts:
        return pd.DataFrame(columns=["missing", "contacts", "probability"])
    spread = {name: t["missing"] @ (t["probability"] - overall) ** 2 for name, t in parts.items()}
    order = sorted(parts, key=lambda name: -spread[name])
    return pd.concat({name: parts[name] for name in order}, names=["covariate", "group"])


def in_words(table: pd.DataFrame, when: str = "") -> str:
    """The groups with the highest and lowest chance, for the covariate that matters most."""
    if table.empty or np.ptp(table["probability"].to_numpy()) < 0.01:
        return "All missing units have about the same chance of contact."
    name = table.index[0][0]
    chance = table.loc[name, "probability"]
    return (
        f"The chance of contact{when} depends most on {name}: it is {chance.max():.0%} for "
        f"{name} {chance.idxmax()} and {chance.min():.0%} for {name} {chance.idxmin()}."
    )


def grouped(column: pd.Series, missing: Floats) -> tuple[np.ndarray, list[str]]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), [
            level if level == NOT_RECORDED else f"= {level}" for level in column.cat.categories
        ]
    if (gap := column.isna().to_numpy()).any():
        known, labels = grouped(column[~gap], missing[~gap] + 1e-12) if (~gap).any() else (0, [])
        codes = np.full(len(column), len(labels))
        codes[~gap] = known
        return codes, [*labels, NOT_RECORDED]
    values, codes = np.unique(column.to_numpy(), return_inverse=True)
    if len(values) <= 7:
        return codes, [f"= {value:g}" for value in values]
    shares = np.cumsum(np.bincount(codes, missing)) / missing.sum()
    cuts = np.unique(values[shares.searchsorted([0.2, 0.4, 0.6, 0.8])])
    shown = [format_number(float(cut)) for cut in cuts]
    if len(set(shown)) < len(shown):
        shown = [f"{cut:.12g}" for cut in cuts]
    middle = [f"over {low} to {high}" for low, high in pairwise(shown)]
    return cuts.searchsorted(column.to_numpy()), [f"up to {shown[0]}", *middle, f"over {shown[-1]}"]
