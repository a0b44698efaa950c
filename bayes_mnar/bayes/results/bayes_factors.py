"""Evidence on MAR: its Bayes factor, and the probability that psi is negligible."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import theorem_1
from bayes_mnar.bayes.results import named_draws as labelled
from bayes_mnar.bayes.samplers.laplace import Density
from bayes_mnar.bayes.samplers.metropolis import NOISY, log_evidence, weighed
from bayes_mnar.display import Result, format_number
from bayes_mnar.errors import ConvergenceWarning, DataError, ModelError, format_list, warn
from bayes_mnar.model.families import PARAMETERS
from bayes_mnar.model.priors import by_term, read_priors
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots import densities as plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayes_mnar.bayes.posterior import Posterior

WIDTHS = (0.0625, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
"""Of centred normal priors, in log odds for each residual standard deviation of the outcome."""
AS_FITTED = "as fitted"


@dataclass(frozen=True, eq=False, repr=False)
class BayesFactor(Result):
    """How much better MNAR than MAR predicted the follow-up, under several priors of psi."""

    table: pd.DataFrame
    term: str | None
    """The one term of a scalar psi."""
    notes: tuple[str, ...]

    @property
    def value(self) -> float:
        """The Bayes factor under the prior that the posterior was fitted with."""
        return float(self.table["Bayes factor"].iloc[0])

    @property
    def title(self) -> str:
        return "The Bayes factor of MNAR against MAR (psi = 0)"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def conclusion(self) -> str:
        factors = self.table["Bayes factor"]
        readings = list(dict.fromkeys(map(_reading, factors.sort_values())))
        depends = (
            "so that reading does not depend on which of them is taken"
            if len(readings) == 1
            else f"that is, from {readings[0]} to {readings[-1]}"
        )
        return (
            f"Under the fitted prior it is {format_number(self.value)}: {_reading(self.value)}. Across "
            f"these priors it runs from {format_number(factors.min())} to {format_number(factors.max())}, "
            f"{depends}. A wider prior always favours MAR in the end."
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """The Bayes factor against the width of the prior."""
        return plots.plot_bayes_factor(self.table, self.term, ax)


def bayes_factor(posterior: Posterior, priors: Mapping[str, Any] | None) -> BayesFactor:
    """See `Posterior.bayes_factor`."""
    if posterior.augmented is None:
        raise DataError(
            "A Bayes factor needs recovered outcomes, since stage one cannot tell MNAR from MAR. "
            "Call it on the result of update(plan, recovered)."
        )
    if priors is not None and (not isinstance(priors, Mapping) or set(priors) & set(PARAMETERS)):
        raise ModelError(
            "Give the priors of psi to compare by name, as in "
            "{'sceptical': Prior('Normal', mu=0, sigma=0.02)}."
        )
    standard, names = posterior.standard, posterior.standard.names["psi"]
    mechanism = theorem_1(standard, posterior.augmented)
    others = {name: prior for name, prior in posterior.priors.items() if name != "psi"}
    candidates = [(AS_FITTED, math.nan, posterior.prior)]
    for name, own in (priors or {}).items():
        stated = read_priors(own if isinstance(own, Mapping) and "psi" in own else {"psi": own})
        if set(stated) != {"psi"}:
            raise ModelError(f"The prior {name!r} may be for psi alone. Use refit for the others.")
        candidates.append((str(name), math.nan, JointPrior(standard, others | stated)))
    candidates += [(f"width {w:g}", w, JointPrior(standard, others, w)) for w in WIDTHS]
    null, null_error = log_evidence(
        Density(JointPrior(standard, others), mechanism, len(names)), posterior.seed
    )
    rows = []
    for _, width, prior in candidates:
        _, value, error = weighed(_against_mar(prior), mechanism, posterior.seed)
        spread = width * posterior.model.g.scale * abs(standard.whitening_z[0, 0])
        rows.append((width, spread, value - null, math.hypot(error, null_error)))
    table = pd.DataFrame(
        rows,
        pd.Index([name for name, _, _ in candidates], name="prior of psi"),
        ["width", "sd of psi", "log Bayes factor", "Monte Carlo error of the log"],
    )
    table.insert(2, "Bayes factor", np.exp(table["log Bayes factor"].clip(-700, 700)))
    notes = [
        "A width is the standard deviation of a normal prior about 0, in log odds for each "
        "residual standard deviation of the outcome."
    ]
    if any(part.is_mar for *_, prior in candidates for _, part in prior.components):
        notes.append("A spike at psi = 0 is MAR, so the Bayes factor leaves it out of the prior.")
    if posterior.psi_from == "all":
        notes.append("The Bayes factor uses the follow-up alone, although psi_from is 'all'.")
    if not table.iloc[:, -1].max() < NOISY:
        message = (
            "The Bayes factor has a large Monte Carlo error, because the posterior is far from "
            "normal. Merge any category with no recovered outcomes, or narrow a very wide prior."
        )
        notes.append(warn(message, ConvergenceWarning))
    if len(names) > 1:
        return BayesFactor(table.drop(columns="sd of psi"), None, (*posterior.notes, *notes))
    return BayesFactor(table, names[0], (*posterior.notes, *notes))


def _against_mar(prior: JointPrior) -> list[tuple[float, JointPrior]]:
    """The parts of a prior that are not MAR itself."""
    if not (parts := [(weight, part) for weight, part in prior.components if not part.is_mar]):
        raise ModelError("A prior that fixes psi at 0 is MAR itself. Give one that allows MNAR.")
    return parts


def _reading(factor: float) -> str:
    size = max(factor, 1 / factor)
    if size < 3:
        return "little evidence either way"
    return f"{'moderate' if size < 10 else 'strong'} evidence for {'MNAR' if factor > 1 else 'MAR'}"


@dataclass(frozen=True, eq=False, repr=False)
class Negligible(Result):
    """Where psi lies against its negligible range, term by term."""

    probability: float
    """The posterior probability that every term is within its range."""
    prior_probability: float
    table: pd.DataFrame
    posterior: Posterior
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        return "The probability that psi is negligible"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def conclusion(self) -> str:
        count, chance = len(self.posterior.draws), self.probability
        which = "psi is" if len(self.table) == 1 else "every term of psi is"
        if chance in (0, 1):
            found = f"{'above' if chance else 'below'} {abs(chance - 3 / count):.3f}"
        else:
            error = np.sqrt(chance * (1 - chance) / count)
            found = f"{chance:.3f} (Monte Carlo error about {error:.3f})"
        return (
            f"The probability that {which} within its range is {found}, against "
            f"{self.prior_probability:.3f} under the prior."
        )

    def plot(self, ax: Axes | None = None, term: str | None = None) -> Axes:
        """The posterior and the prior of one term of psi, with its range."""
        term = labelled.one_term("psi", term, tuple(self.table.index))
        low, high = self.table.loc[term, ["from", "to"]]
        return plots.mark_range(
            labelled.plot_term(self.posterior.draws, self.posterior.prior_of_psi, ax, "psi", term),
            low,
            high,
        )


def negligible(posterior: Posterior, within: Any) -> Negligible:
    """See `Posterior.negligible`."""
    names = posterior.draws.terms.names["psi"]
    low, high = _ranges(within, names)
    psi, before = posterior.draws.psi, posterior.prior_of_psi
    inside, inside_before = ((low <= values) & (values <= high) for values in (psi, before))
    columns = {
        "from": low,
        "to": high,
        "below": (psi < low).mean(axis=0),
        "within": inside.mean(axis=0),
        "above": (psi > high).mean(axis=0),
        "within, under the prior": inside_before.mean(axis=0),
    }
    table = pd.DataFrame(columns, index=pd.Index(names, name="term"))
    chances = (float(part.all(axis=1).mean()) for part in (inside, inside_before))
    return Negligible(next(chances), next(chances), table, posterior, posterior.notes_on_psi)


def _ranges(within: Any, names: tuple[str, ...]) -> Floats:
    if not isinstance(within, Mapping) and len(names) == 1:
        within = {names[0]: within}
    given = by_term("psi", within, names) if isinstance(within, Mapping) else {}
    if len(given) < len(names):
        raise ModelError(
            f"Each term of psi has its own units, so give a range for each of {format_list(names)}, "
            f"as in {{{names[0]!r}: 0.05, ...}}."
        )
    return np.array([_range(given[name]) for name in names]).T


def _range(given: Any) -> Floats:
    try:
        ends = np.array(given, dtype=float)
    except (TypeError, ValueError):
        ends = np.zeros(0)
    ends = ends * [-1, 1] if ends.ndim == 0 else ends
    if ends.shape != (2,) or not ends[0] < ends[1] or not ends[0] <= 0 <= ends[1]:
        raise ModelError(
            f"A negligible range is a positive number, or (low, high) around 0, not {given!r}. "
            "It is in the units of psi: log(1.1) / 10 is an odds ratio of 1.1 for ten points."
        )
    return ends
