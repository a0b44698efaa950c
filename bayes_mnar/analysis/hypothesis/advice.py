"""After a wave: whether to stop, and else the chance that the rest of the budget settles it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.analysis.estimates.estimate import estimate
from bayes_mnar.analysis.hypothesis.evidence import Evidence
from bayes_mnar.display import Result, format_pvalue
from bayes_mnar.errors import MnarError, suggest_name, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.hypothesis_tests.looks import future_scores
from bayes_mnar.model.priors import EMPIRICAL_NU, EMPIRICAL_SCALE
from bayes_mnar.notes import split_by_severity
from bayes_mnar.numerics.compiled import Flags, Floats

Reason = Literal["evidence", "margin", "bias", "budget"]
Sizes = float | Mapping[str, float] | None

_LEVEL = 0.95
_WHY = {
    "evidence": "there is evidence against missing at random",
    "margin": "the margin of error is met",
    "bias": "the bias of assuming missing at random is shown to be below the size named",
    "budget": "the planned budget is spent",
}


@dataclass(frozen=True, eq=False, repr=False)
class Advice(Result):
    """Whether to draw the next wave."""

    reason: Reason | None
    """Why to stop, or None to go on."""
    probability: float
    """The predictive probability that an aim is met by the last planned wave."""
    table: pd.DataFrame
    contacts_left: int
    pending: int
    notes: tuple[str, ...] = ()

    @property
    def stop(self) -> bool:
        """Whether the advice is to stop."""
        return self.reason is not None

    @property
    def title(self) -> str:
        text = f"Stop: {_WHY[self.reason]}." if self.reason else "Go on: nothing is settled yet."
        return f"Provisional advice. {text}" if self.pending else text

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        table = self.table.round({"probability": 2}).astype({"now": object})
        table.loc["p-value", "now"] = format_pvalue(table.loc["p-value", "now"])
        return table

    def conclusion(self) -> str:
        left = f"{self.contacts_left:,} contacts"
        if self.reason is None:
            text = (
                f"The chance that the remaining {left} settle it is {self.probability:.0%}, given "
                "the results so far and effects of the sizes seen in real studies."
            )
        elif self.reason == "budget":
            text = "A further wave would narrow the estimates, but the test's level is spent."
        elif self.contacts_left:
            text = f"Stopping saves {left}, which would still narrow the estimates."
        else:
            text = "No planned wave is left."
        wait = f" Record the {self.pending:,} pending contacts before you decide."
        return text + wait * bool(self.pending)


class _Aim(NamedTuple):
    """A figure that must fall below a size, and where it does so in draws of the later looks."""

    kind: Reason
    label: str
    now: float
    size: float
    later: Flags


def advice_of(evidence: Evidence, margin: Sizes, bias: Sizes, doubts: tuple[str, ...]) -> Advice:
    """An aim with several parts, such as a margin for each outcome, is met when all of them are."""
    follow_up, growth = evidence.follow_up, evidence.schedule.growth
    names = list(evidence.pvalues.columns)
    sizes: dict[Reason, dict[str, float]] = {
        "margin": _sizes("margin", margin, names),
        "bias": _sizes("bias", bias, names),
    }
    paths, notes = _paths(evidence), list(doubts) if evidence.rejected else []
    law, levels = evidence.laws[-1], evidence.looks.extended(growth).levels(evidence.alpha)
    crossing = np.zeros((len(paths), paths.shape[2]), bool)
    for look, path in enumerate(paths if law.count else ()):
        crossing[look] = law.crosses(path, levels[len(evidence.looks) + look]) > 0
    aims = [_Aim("evidence", "p-value", evidence.pvalue, evidence.alpha, crossing)]
    for name in names:
        if wanted := {kind: each[name] for kind, each in sizes.items() if name in each}:
            aims += _estimate_aims(evidence, name, wanted, paths, notes)
    kinds = {aim.kind: [other for other in aims if other.kind == aim.kind] for aim in aims}
    met = [kind for kind, parts in kinds.items() if all(aim.now < aim.size for aim in parts)]
    later = [np.all([aim.later for aim in parts], axis=0) for parts in kinds.values()]
    table = pd.DataFrame(
        [
            (aim.now, aim.size, done, 1.0 if done else aim.later.any(axis=0).mean())
            for aim in aims
            for done in [aim.now < aim.size]
        ],
        pd.Index([aim.label for aim in aims], name="aim"),
        ["now", "needed", "met", "probability"],
    )
    return Advice(
        met[0] if met else None if len(growth) else "budget",
        1.0 if met else float(np.any(later, axis=(0, 1)).mean()),
        table,
        _contacts_left(follow_up),
        int(follow_up.pending.sum()),
        tuple(notes),
    )


def _contacts_left(follow_up: FollowUp) -> int:
    """Those of the planned waves to come. Under a budget in money, their expected number."""
    if follow_up.plan is None or not follow_up.chances_ahead:
        return 0
    contactable = follow_up.study.sample.contactable & ~follow_up.unreachable
    if follow_up.plan.request.budget.money is not None:
        return round((follow_up.chances_ahead[-1] - follow_up.probability)[contactable].sum())
    wave = follow_up.plan.waves[follow_up.wave - 1]
    return round(min(wave.ahead[-1] - wave.spent, int(np.sum(contactable & ~follow_up.approached))))


def _sizes(what: str, given: Any, names: list[str]) -> dict[str, float]:
    if given is None:
        return {}
    sizes = dict(given) if isinstance(given, Mapping) else dict.fromkeys(names, given)
    for name, size in sizes.items():
        if name not in names:
            raise MnarError(
                f"{what} names {name!r}, which is no outcome. {suggest_name(name, names)}"
            )
        if isinstance(size, bool) or not (isinstance(size, Real) and 0 < float(size) < np.inf):
            raise MnarError(f"{what} is a positive number in the estimate's units, not {size!r}.")
    return sizes


def _paths(evidence: Evidence) -> Floats:
    """Draws of the standard scores, as (later looks, scores, draws), under the empirical prior."""
    tested = [score for score in evidence.latest if score is not None]
    if not (tested and len(evidence.schedule.growth)):
        return np.zeros((len(evidence.schedule.growth), 0, 1))
    scale = np.concatenate([np.full(len(s.standard), s.precision) for s in tested])[:, None]

    def prior(mean: Floats) -> Floats:
        effect = mean / (EMPIRICAL_SCALE * scale)
        return -(EMPIRICAL_NU + 1) / 2 * np.log1p(effect**2 / EMPIRICAL_NU)

    now = np.concatenate([score.standard for score in tested])
    return np.array(future_scores(evidence.laws[-1], now, prior, evidence.schedule.growth))


def _estimate_aims(
    evidence: Evidence, name: str, wanted: dict[Reason, float], paths: Floats, notes: list[str]
) -> Iterator[_Aim]:
    """The margin of error and the bound on the bias, for each estimate of one outcome.

    Only the follow-up's part of the variance shrinks, and it is the variance of the bias. The
    standardised bias is taken to move as the outcome's score does.
    """
    schedule, at = evidence.schedule, evidence.pvalues.columns.get_loc(name)
    never = np.zeros((len(paths), paths.shape[2]), bool)
    try:
        estimates = estimate(evidence.follow_up.of(name), level=_LEVEL)
    except MnarError as failure:
        notes.append(warn(f"{name!r} has no estimate yet, so its aims are not met. {failure}"))
        yield from (_Aim(k, f"{k} of {name}", np.nan, size, never) for k, size in wanted.items())
        return
    notes += split_by_severity(estimates.notes)[0]
    critical = schedule.taken.extended(schedule.growth).boundaries(1 - _LEVEL)
    now, later = critical[len(schedule.taken) - 1], critical[len(schedule.taken) :, None]
    growth, score = np.maximum(schedule.growth, 1.0)[:, None], evidence.latest[at]
    for label, row in estimates.parts[-1].aimed_at.iterrows():
        half, bias_half = (row["high"] - row["low"]) / 2, (row["bias_high"] - row["bias_low"]) / 2
        what = f"{label} of {name}" if len(evidence.latest) > 1 else label
        if size := wanted.get("margin"):
            rest = np.maximum(half**2 - bias_half**2, 0)
            margin = np.sqrt(rest + (half**2 - rest) / growth) * later / now
            yield _Aim("margin", f"margin of error, {what}", half, size, never | (margin < size))
        if size := wanted.get("bias"):
            small, error = never, bias_half / now
            if score is not None and len(paths):
                path = paths[:, evidence.laws[-1].outcome.searchsorted(at)]
                moved = path / np.sqrt(growth) - score.standard[0] / growth
                bias = row["bias"] / growth - error * moved
                small = np.abs(bias) + later * error / np.sqrt(growth) < size
            bound = np.maximum(abs(row["bias_low"]), abs(row["bias_high"]))
            yield _Aim("bias", f"largest bias, {what}", bound, size, small)
