"""A treatment effect over a grid of shifts for those who did not answer in each arm.

A shift adds a constant to the outcomes that the estimator implies for them. Their number in an arm
is estimated from its contacts, and the interval allows for that.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize

from bayes_mnar.analysis.each_outcome import provisional
from bayes_mnar.analysis.estimates.rows import Part
from bayes_mnar.analysis.totals import labels_of
from bayes_mnar.analysis.wave_information import allowing_for_looks, interval_level
from bayes_mnar.data import columns
from bayes_mnar.display import Result, format_number
from bayes_mnar.errors import DataError, FitError, MnarError, ModelError, format_list, warn
from bayes_mnar.estimators.intervals import Linearised
from bayes_mnar.estimators.population_estimates import Regression
from bayes_mnar.estimators.targets import interaction_notes
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.files.labels import as_code
from bayes_mnar.limits import require_within
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.plots.estimates import plot_tipping_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS, _MOST_SHIFTS = 10, 201
_COLUMNS = ("estimate", "se", "low", "high", "pvalue")
_BY_ROW = ("estimate", "parts", "restored", "missed", "bare")


@dataclass(frozen=True, eq=False, repr=False)
class TippingGrid(Result):
    """A coefficient with its interval, for each pair of shifts in two arms."""

    quantity: str
    outcome: str
    """The outcome on the scale of the shifts."""
    value: float
    level: float
    unshifted: pd.Series
    """The estimate, its interval and its p-value without a shift."""
    table: pd.DataFrame
    points: pd.DataFrame
    """Each arm's counts, and the nearest shifts in that arm alone that change the conclusion."""
    notes: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        what = f"{self.quantity}, over shifts in {self.outcome} for those who did not answer"
        return provisional(f"Tipping points of {what}", self.notes)

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        names = {"tips downwards at": "lower by", "tips upwards at": "higher by"}
        shown = self.points.abs()
        return shown.rename(columns={old: f"tips if {new}" for old, new in names.items()})

    def conclusion(self) -> str:
        own, tips = self.unshifted.map(format_number), self.points.iloc[:, -2:].stack().dropna()
        holds = self.unshifted["low"] <= self.value <= self.unshifted["high"]
        text = (
            f"Without a shift, {self.quantity} is {own['estimate']} ({own['low']} to "
            f"{own['high']}), so its {100 * self.level:g}% interval "
            f"{'holds' if holds else 'excludes'} {self.value:g}."
        )
        if len(tips):
            arm, _ = nearest = tips.abs().idxmin()
            text += (
                f" That changes if those with {arm} who did not answer have a {self.outcome} "
                f"{format_number(float(f'{abs(tips[nearest]):.3g}'))} "
                f"{'higher' if tips[nearest] > 0 else 'lower'} than like "
                "units who did."
            )
        else:
            text += " No shift in one arm alone changes that, within the grid."
        tipped = self.table["tipped"]
        return f"{text} It changes at {tipped.sum():,} of the {tipped.count():,} pairs of shifts."

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The shifts at which the interval excludes the value, and contours of the estimate."""
        title = f"Estimate of {self.quantity}, if those who did not answer differ in {self.outcome}"
        return plot_tipping_grid(self.table, self.value, title, ax)


class _Shifted:
    """One coefficient of a regression, as a function of a shift in each of some `arms`."""

    def __init__(self, part: Part, done: FollowUp, row: int, arms: Sequence[Flags]) -> None:
        assert part.terms is not None
        self._part, self._terms, self._row = part, part.terms, row
        self._sample = sample = part.phases.sample(part.target.model, part.terms, part.inside)
        self._silent = np.array([_silent(done, sample.weights, arm) for arm in arms])
        self.possible = np.tile([-np.inf, np.inf], (len(arms), 1))
        """The shifts in each arm that keep a share between 0 and 1."""
        if part.target.logistic or done.study.model.family == "bernoulli":
            for ends, mass in zip(self.possible, self._silent * sample.weights, strict=True):
                if mass.any():
                    ends[:] = np.array([0, 1]) - np.clip(mass @ sample.fitted / mass.sum(), 0, 1)

    def fit(self, shifts: Floats) -> Linearised | None:
        """None if the shifts imply a share below 0 or above 1."""
        if ((shifts < self.possible[:, 0]) | (shifts > self.possible[:, 1])).any():
            return None
        design, logistic = self._part.phases.study.survey_design, self._part.target.logistic
        with suppress(FitError):
            sample = self._sample.with_added(shifts @ self._silent)
            every, at = (
                Regression(sample, design, self._terms, logistic=logistic).linearised,
                [self._row],
            )
            return replace(every, **{name: getattr(every, name)[at] for name in _BY_ROW})
        return None

    def figures(self, pairs: Floats, value: float, level: float) -> Floats:
        """The estimate, its standard error, interval and p-value for each pair of shifts."""
        found = {at: fit for at, pair in enumerate(pairs) if (fit := self.fit(pair))}
        out = np.full((len(pairs), len(_COLUMNS)), np.nan)
        if fits := list(found.values()):
            stacked: Any = {k: np.concatenate([getattr(fit, k) for fit in fits]) for k in _BY_ROW}
            every = replace(fits[0], **stacked)
            pvalues = replace(every, estimate=every.estimate - value).pvalues()
            out[list(found)] = np.transpose([*every.intervals(level)[:4], pvalues])
        return out


def _silent(done: FollowUp, weights: Floats, arm: Flags) -> Floats:
    """Values whose weighted sums estimate the arm's units that would not answer a contact."""
    contacts, unanswered = arm & done.approached, done.approached & ~done.recovered
    unanswered, out = unanswered & ~done.ineligible, (arm & done.lost).astype(float)
    # A unit that was not reached may be ineligible, and then has no outcome to shift.
    eligible = np.where(done.reached, 1.0, done.eligibility)
    unanswered, out = unanswered * eligible, out * eligible
    if contacts.any():
        chance, own = done.approach[contacts], unanswered[contacts]
        share = np.average(own, weights=weights[contacts] / chance)
        out[arm & done.sought & ~done.lost] = share
        out[contacts] += (own - share) / chance
    return out


def _arms(part: Part, column: str, quantity: str | None) -> tuple[int, dict[str, Flags]]:
    """The coefficient's row, and the units of the two arms that it compares."""
    assert part.terms is not None
    if column not in part.target.model.covariates:
        raise ModelError(
            f"{column!r} is not in {part.target.model.formula!r}. Name the column of arms."
        )
    values = pd.Series(columns.covariate(part.phases.columns([column])[column], categorical=True))
    by_arm = pd.DataFrame(part.terms.T)[part.inside].groupby(values, observed=True)
    terms = by_arm.mean().loc[:, (by_arm.max() - by_arm.min()).max() < 1e-9].round(9)
    terms = terms.loc[:, terms.nunique() > 1]
    names = {part.table.index[row]: row for row in terms if terms[row].nunique() == 2}
    alone = len(terms.columns) == 1 or terms.isin((0, 1)).all(axis=None)
    if not names or not alone or (by_arm.ngroups > 1 and "Intercept" not in part.table.index):
        raise ModelError(
            f"No coefficient compares two arms of {column!r}. Estimate a formula such as "
            f"'{part.target.model.response} ~ C({column})'."
        )
    if quantity not in names and (quantity is not None or len(names) > 1):
        raise ModelError(
            f"Say which comparison is meant: quantity= is one of {format_list(names)}."
        )
    row = names[quantity or next(iter(names))]
    sides = (terms == terms.min()).all(axis=1), terms[row] == terms[row].max()
    if not sides[0].any():
        raise ModelError(f"{column!r} has no arm of reference here. Write it as C({column}).")
    arms = [terms.index[side] for side in sides]
    labels = labels_of(part.phases).get(column, {})
    words = [" or ".join(str(labels.get(as_code(code), code)) for code in own) for own in arms]
    return row, {
        f"{column} = {word}": values.isin(own).to_numpy() & part.inside
        for word, own in zip(words, arms, strict=True)
    }


def _tip(room: Callable[[float], float], shifts: Floats) -> float:
    """The first change of sign in `room` along `shifts`, which start at 0."""
    start = room(0.0) > 0
    for near, far in pairwise(shifts):
        if not np.isnan(there := room(far)) and (there > 0) != start:
            return float(optimize.brentq(room, near, far, xtol=1e-7 * abs(far)))
    return math.nan


def _even(ends: Floats, reach: float) -> Floats:
    """Round shifts to about `reach` on either side, or to the `ends` that are possible."""
    unit = 10.0 ** math.floor(math.log10(reach / _STEPS))
    step = unit * next(k for k in (1, 2, 2.5, 5, 10) if k * unit * _STEPS >= reach * 0.999)
    return np.unique(np.clip(step * np.arange(-_STEPS, _STEPS + 1), *ends))


def _stated(shifts: Any) -> Floats:
    try:
        values = np.unique(np.array(shifts, dtype=float)) if np.ndim(shifts) == 1 else np.zeros(0)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if len(values) < 2 or not np.isfinite(values).all():
        raise MnarError(f"shifts lists two numbers or more, as in [-4, 0, 4], not {shifts!r}.")
    require_within(len(values), _MOST_SHIFTS, "shifts", "Take larger steps.")
    return values


def _follow_up_of(parts: Sequence[Part], arm: str) -> tuple[Part, FollowUp]:
    """The one regression, if its follow-up shows who did not answer."""
    part = parts[-1]
    done, design = part.phases.follow_up, part.phases.study.survey_design
    if not part.is_regression:
        raise ModelError(
            "The grid is for a difference between arms. Estimate it first, with a formula such as "
            f"'{part.outcome} ~ {arm}'."
        )
    if done is None or not (done.unanswered or done.lost.any()):
        raise MnarError("Every contact answered, so the estimates assume nothing about that.")
    if done.share is not None:
        raise DataError(
            "The grid needs to know who was approached in each arm. Give approached= as a column, "
            "or use tipping_point."
        )
    if part.phases.margins or (design is not None and design.sampled_share.any()):
        raise MnarError(
            "The grid does not allow for raking or a finite population correction. Estimate "
            "without them, or use tipping_point."
        )
    return part, done


def tipping_grid(
    parts: Sequence[Part],
    arm: str,
    quantity: str | None,
    shifts: Any,
    value: float,
    level: float,
    notes: tuple[str, ...],
) -> TippingGrid:
    """`Estimates.tipping_grid` for one outcome's `parts`."""
    part, done = _follow_up_of(parts, arm)
    row, arms = _arms(part, arm, quantity)
    name, wider = part.table.index[row], interval_level(done, level)
    if np.isnan(part.table["se"].iloc[row]):
        raise DataError(f"{name} has no interval, so it has no tipping point. See bounds().")
    if not np.isfinite(value):
        raise MnarError(f"value is the number that the interval is to exclude, not {value!r}.")
    shifted = _Shifted(part, done, row, list(arms.values()))
    base = part.table.iloc[row]
    side = np.sign(base["estimate"] - value) * (not base["low"] <= value <= base["high"])

    def room(which: int, shift: float) -> float:
        """Positive where the interval excludes the value, on its first side if it had one."""
        if (fit := shifted.fit(shift * np.eye(2)[which])) is None:
            return math.nan
        found = fit.intervals(wider)
        above, below = found.low[0] - value, value - found.high[0]
        return float(above if side > 0 else below if side < 0 else max(above, below))

    def tips(grids: list[Floats]) -> Floats:
        rays = [(np.append(0, own[own < 0][::-1]), np.append(0, own[own > 0])) for own in grids]
        return np.array([[_tip(partial(room, at), ray) for ray in rays[at]] for at in (0, 1)])

    if shifts is not None:
        found = tips(grids := [_stated(shifts)] * 2)
    else:  # The grid widens until it shows a tipping point.
        spread = float(np.nanstd(part.target.model.to_response(part.phases.raw)))
        for reach in (1.0,) if np.isfinite(shifted.possible).any() else spread * np.array([1, 3]):
            found = tips(grids := [_even(ends, reach) for ends in shifted.possible])
            if (np.abs(found) < 0.8 * reach).any():
                break
    index = pd.MultiIndex.from_product(grids, names=[f"shift with {own}" for own in arms])
    pairs = np.array(list(index)).reshape(len(grids[0]), -1, 2)
    table = pd.DataFrame(
        np.vstack([shifted.figures(line, value, wider) for line in pairs]), index, list(_COLUMNS)
    )
    adjusted = allowing_for_looks(done, level)
    table["pvalue"] = adjusted(table["pvalue"].to_numpy())
    sides = (table["low"] > value).astype(int) - (table["high"] < value)
    table["tipped"] = (sides != side).astype("boolean").mask(table["se"].isna())
    unshifted = pd.Series(shifted.figures(np.zeros((1, 2)), value, wider)[0], _COLUMNS)
    unshifted["pvalue"] = adjusted(unshifted.to_numpy()[-1:])[0]
    counted = {"missing": done.sought, "contacted": done.approached, "answered": done.recovered}
    points = pd.DataFrame(
        {k: [np.sum(v & own) for own in arms.values()] for k, v in counted.items()}
    )
    points[["tips downwards at", "tips upwards at"]] = found
    if count := int(table["se"].isna().sum()):
        text = f"{count:,} pairs of shifts imply a share below 0 or above 1, and are left empty."
        if shifts is not None and np.abs(grids[0]).max() > 1:
            text = warn(f"{text} Give shifts as shares, such as 0.05 for five percentage points.")
        notes += (text,)
    if (done.sought & ~done.approached).any():
        notes += ("The shifts also apply to the uncontacted units that would not have answered.",)
    assert part.terms is not None
    notes += interaction_notes(list(part.table.index), part.terms[:, part.inside], row)
    outcome, points = part.target.model.response, points.set_axis(list(arms))
    return TippingGrid(name, outcome, value, level, unshifted, table, points, notes)
