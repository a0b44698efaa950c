"""Draws with their names, for tables and plots."""

from typing import Any

import pandas as pd

from bayes_mnar.errors import require_choice
from bayes_mnar.limits import proportion
from bayes_mnar.model.priors import by_term
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.densities import plot_densities
from bayes_mnar.sources.draws import Draws


def describe(sample: pd.DataFrame, level: float) -> pd.DataFrame:
    """Each column's mean, standard deviation and equal-tailed interval."""
    tail = (1 - proportion("level", level)) / 2
    ends = {f"{100 * share:.4g}%": sample.quantile(share) for share in (tail, 1 - tail)}
    mean, sd = sample.mean(), sample.std().where(sample.nunique() > 1, 0.0)
    # Symmetric quantiles of a prior average to rounding error, which would print as 1e-19.
    return pd.DataFrame({"mean": mean.where(mean.abs() > 1e-12 * sd, 0.0), "sd": sd, **ends})


def one_term(parameter: str, term: str | None, names: tuple[str, ...]) -> str:
    """The model's spelling of `term`, or the first term if none is named."""
    return names[0] if term is None else next(iter(by_term(parameter, {term: None}, names)))


def one_column(draws: Draws, parameter: str, term: str | None) -> tuple[Floats, str]:
    """The draws of one term, and an axis label that gives their units."""
    require_choice("parameter", parameter, draws.terms.parameters)
    described, values = draws.terms.parameters[parameter], draws.values[parameter]
    label = f"{parameter}: {described.meaning.format(outcome=draws.model.response)}"
    if described.terms is None:
        return values, label
    term = one_term(parameter, term, described.terms)
    per = "intercept" if term == "Intercept" else f"per unit of {term}"
    return values[:, described.terms.index(term)], f"{label}, {per}"


def plot_term(draws: Draws, prior_of_psi: Floats, ax: Any, parameter: str, term: str | None) -> Any:
    """The posterior of one term. One of psi is drawn beside its prior."""
    values, name = one_column(draws, parameter, term)
    samples = {"posterior": values}
    if parameter == "psi":
        names = draws.terms.names["psi"]
        samples["prior"] = prior_of_psi[:, names.index(one_term("psi", term, names))]
    return plot_densities(samples, name, ax)
