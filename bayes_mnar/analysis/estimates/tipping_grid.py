"""A treatment effect over a grid of shifts for those who did not answer in each arm.

A shift adds a constant to the outcomes that the estimator implies for them. Their number in an arm
is estimated from its contacts, and the interval allows for that.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from bayes_mnar.analysis.each_outcome import mark_if_provisional
from bayes_mnar.analysis.estimates.rows import EstimateRows
from bayes_mnar.analysis.totals import collect_value_labels
from bayes_mnar.analysis.wave_information import adjust_level_for_looks, make_pvalue_adjustment
from bayes_mnar.data import columns
from bayes_mnar.display import Result, format_estimate, format_number
from bayes_mnar.errors import DataError, FitError, MnarError, ModelError, format_list, warn
from bayes_mnar.estimators.intervals import Linearised
from bayes_mnar.estimators.population_estimates import Regression
from bayes_mnar.estimators.targets import warn_of_uncentred_interactions
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.files.labels import as_code
from bayes_mnar.limits import require_within
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.plots.estimates import plot_tipping_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS_PER_SIDE = 10
"""The default grid has so many shifts on either side of 0."""
_ROUND_STEPS = (1, 2, 2.5, 5, 10)
_REACHES_IN_SD = (1, 3)
"""How far the default grid reaches: first, and then if that shows no tipping point."""
_WELL_INSIDE = 0.8
"""A grid shows a tipping point if that lies within this share of its reach."""
_MAX_SHIFTS = 201
_COLUMNS = ["estimate", "se", "low", "high", "pvalue"]
_TIPPING_COLUMNS = ["tips downwards at", "tips upwards at"]


@dataclass(frozen=True, eq=False, repr=False)
class TippingGrid(Result):
    """A coefficient with its interval, for each pair of shifts in two arms.

    `Estimates.tipping_grid` returns it. A shift is the difference in the outcome between those who
    did not answer the follow-up and those who did, at the same covariates.
    """

    quantity: str
    """The coefficient's name."""
    outcome: str
    """The outcome on the scale of the shifts."""
    value: float
    """The conclusion is whether the interval excludes this."""
    level: float
    """The confidence level of the intervals."""
    unshifted: pd.Series
    """The estimate, its interval and its p-value without a shift."""
    table: pd.DataFrame
    """The same for each pair of shifts, and whether the conclusion has `tipped`."""
    points: pd.DataFrame
    """Each arm's `missing`, `contacted` and `answered` units, and the nearest shifts in that arm
    alone that change the conclusion: ``tips downwards at`` and ``tips upwards at``."""
    notes: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        """The coefficient, and what is shifted."""
        title = (
            f"Tipping points of {self.quantity}, over shifts in {self.outcome} for those who did "
            "not answer"
        )
        return mark_if_provisional(title, self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each pair of shifts.

        The columns are `estimate`, `se`, `low`, `high`, the `pvalue` of the coefficient being equal
        to `value`, and whether the conclusion has `tipped`. A row is empty if its shifts imply a
        proportion below 0 or above 1.
        """
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        """Return each arm's counts, and the sizes of the shifts that change the conclusion."""
        headings = ["tips if lower by", "tips if higher by"]
        return self.points.abs().rename(columns=dict(zip(_TIPPING_COLUMNS, headings, strict=True)))

    def conclusion(self) -> str:
        """State the smallest shift in one arm that changes the conclusion, and that conclusion."""
        tipping_shifts = self.points[_TIPPING_COLUMNS].stack().dropna()
        if len(tipping_shifts):
            arm, direction = tipping_shifts.abs().idxmin()
            shift = tipping_shifts[arm, direction]
            side = "higher" if shift > 0 else "lower"
            text = (
                f"The conclusion changes if, among units with {arm}, those who did not answer are "
                f"{format_number(abs(shift), digits=3)} {side} in {self.outcome} than similar "
                "units who did."
            )
        else:
            text = "Within the grid, no shift in one arm alone changes the conclusion."
        tipped = self.table["tipped"]
        return (
            f"{text} {self._state_unshifted_result()} The conclusion changes at {tipped.sum():,} "
            f"of the {tipped.count():,} pairs of shifts."
        )

    def _list_key_sentences(self) -> list[str]:
        return [self._state_unshifted_result()]

    def _state_unshifted_result(self) -> str:
        estimate, low, high = self.unshifted[["estimate", "low", "high"]]
        verb = "contains" if low <= self.value <= high else "excludes"
        return (
            f"Without a shift, {self.quantity} is {format_estimate(estimate, low, high)}, so its "
            f"{100 * self.level:g}% interval {verb} {self.value:g}."
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the shifts at which the interval excludes the value, and the estimate's contours."""
        title = f"Estimate of {self.quantity}, if those who did not answer differ in {self.outcome}"
        return plot_tipping_grid(self.table, self.value, title, ax)


def compute_tipping_grid(
    part: EstimateRows,
    arm: str,
    *,
    quantity: str | None,
    shifts: Sequence[float] | None,
    value: float,
    level: float,
    notes: tuple[str, ...],
) -> TippingGrid:
    """Do the work of `Estimates.tipping_grid` for the rows of one regression."""
    follow_up = _require_unanswered_contacts(part, arm)
    assert part.terms is not None
    row, arms = _find_contrast(part, arm, quantity)
    coefficient_name = part.table.index[row]
    nominal_level = adjust_level_for_looks(follow_up, level)
    if np.isnan(part.table["se"].iloc[row]):
        raise DataError(
            f"{coefficient_name} has no interval, so it has no tipping point. See bounds()."
        )
    if not np.isfinite(value):
        raise MnarError(
            f"value= must be the finite number that the interval is to exclude, not {value!r}."
        )
    coefficient = _ShiftedCoefficient(
        part, follow_up, row, list(arms.values()), value=value, level=nominal_level
    )
    grids, tipping_shifts = _choose_grids(coefficient, shifts, part.outcome_sd)

    index = pd.MultiIndex.from_product(grids, names=[f"shift with {label}" for label in arms])
    # One line of the grid at a time, since each fit holds a value for every unit.
    lines = np.array(list(index)).reshape(len(grids[0]), -1, 2)
    figures = np.vstack([coefficient.compute_figures(line) for line in lines])
    table = pd.DataFrame(figures, index, _COLUMNS)
    adjust_pvalues = make_pvalue_adjustment(follow_up, level)
    table["pvalue"] = adjust_pvalues(table["pvalue"].to_numpy())
    sides = (table["low"] > value).astype(int) - (table["high"] < value)
    is_tipped = sides != coefficient.unshifted_side
    table["tipped"] = is_tipped.astype("boolean").mask(table["se"].isna())

    unshifted = pd.Series(coefficient.compute_figures(np.zeros((1, 2)))[0], _COLUMNS)
    unshifted["pvalue"] = adjust_pvalues(unshifted[["pvalue"]].to_numpy())[0]
    points = _count_units_by_arm(follow_up, arms)
    points[_TIPPING_COLUMNS] = tipping_shifts

    has_shifts_beyond_1 = shifts is not None and np.abs(grids[0]).max() > 1
    notes += _describe_empty_cells(table, suggest_shares=has_shifts_beyond_1)
    if (follow_up.sought & ~follow_up.approached).any():
        notes += ("The shifts also apply to the uncontacted units that would not have answered.",)
    notes += warn_of_uncentred_interactions(
        list(part.table.index), part.terms[:, part.is_included], row
    )
    outcome = part.target.model.response
    return TippingGrid(coefficient_name, outcome, value, level, unshifted, table, points, notes)


def _require_unanswered_contacts(part: EstimateRows, arm: str) -> FollowUp:
    """Return the follow-up of a regression, or refuse one for which there can be no grid."""
    follow_up = part.phases.follow_up
    design = part.phases.study.survey_design
    if not part.is_regression:
        raise ModelError(
            "The grid is for a difference between arms. Estimate it first, with a formula such as "
            f"'{part.outcome} ~ {arm}'."
        )
    if follow_up is None or not (follow_up.unanswered or follow_up.lost.any()):
        raise MnarError("Every contact answered, so there is no tipping point to find.")
    if follow_up.share is not None:
        raise DataError(
            "The grid needs to know who was approached in each arm. Give approached= as a column, "
            "or use tipping_point()."
        )
    if part.phases.margins or (design is not None and design.sampling_fraction.any()):
        raise MnarError(
            "The grid does not allow for raking or a finite population correction. Estimate "
            "without them, or use tipping_point()."
        )
    return follow_up


class _Contrast(NamedTuple):
    """A coefficient that compares two arms."""

    row: int
    """Its position among the regression's terms."""
    arms: dict[str, Flags]
    """The units of the reference arm and of the other, by a label such as "arm = control"."""


def _find_contrast(part: EstimateRows, column: str, quantity: str | None) -> _Contrast:
    """Find the coefficient that compares two arms of a `column`, and the units of those arms.

    It is that of a term which is constant within each arm and takes two values. If there are
    several such terms, they must all be indicators, and `quantity` must name one.
    """
    if column not in part.target.model.covariates:
        raise ModelError(
            f"{column!r} is not in {part.target.model.formula!r}. Name the column of arms."
        )
    values = part.phases.select_columns([column])[column]
    arm_of_unit = pd.Series(columns.read_covariate(values, categorical=True))
    coding = _tabulate_arm_coding(part, arm_of_unit)
    rows_by_name = {part.table.index[row]: row for row in coding if coding[row].nunique() == 2}
    is_treatment_coding = len(coding.columns) == 1 or coding.isin((0, 1)).all(axis=None)
    lacks_intercept = len(coding) > 1 and "Intercept" not in part.table.index
    if not rows_by_name or not is_treatment_coding or lacks_intercept:
        raise ModelError(
            f"No coefficient compares two arms of {column!r}. Estimate a formula such as "
            f"'{part.target.model.response} ~ C({column})'."
        )
    if quantity not in rows_by_name and (quantity is not None or len(rows_by_name) > 1):
        raise ModelError(
            f"Say which comparison is meant: quantity= is one of {format_list(rows_by_name)}."
        )

    row = rows_by_name[quantity or next(iter(rows_by_name))]
    is_reference = (coding == coding.min()).all(axis=1)
    is_compared = coding[row] == coding[row].max()
    if not is_reference.any():
        raise ModelError(f"The formula gives {column!r} no reference arm. Write it as C({column}).")
    labels = collect_value_labels(part.phases).get(column, {})
    arms = {}
    for codes in (coding.index[is_reference], coding.index[is_compared]):
        name = " or ".join(str(labels.get(as_code(code), code)) for code in codes)
        arms[f"{column} = {name}"] = arm_of_unit.isin(codes).to_numpy() & part.is_included
    return _Contrast(row, arms)


def _tabulate_arm_coding(part: EstimateRows, arm_of_unit: pd.Series) -> pd.DataFrame:
    """Return each arm's values of the terms that are constant within arms but differ between them.

    The table has a row for each arm, and its columns are the terms' positions in the regression.
    """
    assert part.terms is not None
    terms_by_arm = pd.DataFrame(part.terms.T)[part.is_included].groupby(arm_of_unit, observed=True)
    is_constant_within_arms = (terms_by_arm.max() - terms_by_arm.min()).max() < 1e-9
    coding = terms_by_arm.mean().loc[:, is_constant_within_arms].round(9)
    return coding.loc[:, coding.nunique() > 1]


class _ShiftedCoefficient:
    """One coefficient of a regression, as a function of a shift in each of two `arms`.

    The conclusion is whether its interval at the confidence `level` excludes `value`.
    """

    def __init__(
        self,
        part: EstimateRows,
        follow_up: FollowUp,
        row: int,
        arms: Sequence[Flags],
        *,
        value: float,
        level: float,
    ) -> None:
        """Estimate who would not answer in each arm, and which shifts are possible there."""
        assert part.terms is not None
        self._part = part
        self._terms = part.terms
        self._row = row
        self._value = value
        self._level = level
        self._sample = part.phases.build_double_sample(
            part.target.model, part.terms, part.is_included
        )
        self._unanswered = np.array(
            [_estimate_unanswered(follow_up, self._sample.weights, in_arm) for in_arm in arms]
        )

        self.shift_limits = np.tile([-np.inf, np.inf], (len(arms), 1))
        """Each arm's lowest and highest shift, which keep a binary outcome's share in [0, 1]."""
        if part.target.is_logistic or follow_up.study.model.family == "bernoulli":
            for arm, weights in enumerate(self._unanswered * self._sample.weights):
                if weights.any():
                    share = np.clip(weights @ self._sample.fitted / weights.sum(), 0, 1)
                    self.shift_limits[arm] = 0 - share, 1 - share

        unshifted = part.table.iloc[row]
        excludes_value = not unshifted["low"] <= value <= unshifted["high"]
        self.unshifted_side = np.sign(unshifted["estimate"] - value) if excludes_value else 0.0
        """1 if the unshifted interval lies above the value, -1 if below, and 0 if it holds it."""

    def fit(self, shifts: Floats) -> Linearised | None:
        """Fit under a shift for each arm. Return None if that fails, or a share leaves [0, 1]."""
        lowest, highest = self.shift_limits.T
        if ((shifts < lowest) | (shifts > highest)).any():
            return None
        design = self._part.phases.study.survey_design
        try:
            sample = self._sample.with_shift(shifts @ self._unanswered)
            fit = Regression(sample, design, self._terms, logistic=self._part.target.is_logistic)
            return _select_row(fit.linearised, self._row)
        except FitError:
            return None

    def compute_figures(self, shift_pairs: Floats) -> Floats:
        """Return a row of `_COLUMNS` for each pair of shifts, which is NaN if it has no fit.

        The p-value is that of the coefficient being equal to the value.
        """
        fits = {}
        for position, shifts in enumerate(shift_pairs):
            fit = self.fit(shifts)
            if fit is not None:
                fits[position] = fit
        figures = np.full((len(shift_pairs), len(_COLUMNS)), np.nan)
        if fits:
            stacked = _stack_rows(list(fits.values()))
            pvalues = replace(stacked, estimate=stacked.estimate - self._value).compute_pvalues()
            intervals = stacked.compute_intervals(self._level)
            figures[list(fits)] = np.transpose(
                [intervals.estimate, intervals.se, intervals.low, intervals.high, pvalues]
            )
        return figures

    def compute_clearance(self, arm: int, shift: float) -> float:
        """Return how far the interval lies beyond the value, under a shift in one arm alone.

        It is positive if the interval excludes the value, on the same side as without a shift if it
        did so then. So it changes sign at a tipping point. It is NaN if there is no fit.
        """
        fit = self.fit(shift * np.eye(2)[arm])
        if fit is None:
            return math.nan
        interval = fit.compute_intervals(self._level)
        above = interval.low[0] - self._value
        below = self._value - interval.high[0]
        if self.unshifted_side > 0:
            return float(above)
        if self.unshifted_side < 0:
            return float(below)
        return float(max(above, below))


def _estimate_unanswered(follow_up: FollowUp, weights: Floats, in_arm: Flags) -> Floats:
    """Return values whose weighted sums estimate the arm's units that would not answer a contact.

    This is a difference estimator. Each reachable missing unit gets the weighted share of the arm's
    contacts that did not answer. A contact also gets its own residual from that share, over its
    selection probability. An unreachable unit counts in full.
    """
    # A unit that was not reached may be ineligible, and then has no outcome to shift.
    eligible_probability = np.where(follow_up.reached, 1.0, follow_up.eligibility)
    is_unanswered = follow_up.approached & ~follow_up.recovered & ~follow_up.ineligible
    values = np.where(in_arm & follow_up.lost, eligible_probability, 0.0)
    is_contact = in_arm & follow_up.approached
    if is_contact.any():
        selection_probability = follow_up.approach[is_contact]
        unanswered = np.where(is_unanswered, eligible_probability, 0.0)[is_contact]
        share = np.average(unanswered, weights=weights[is_contact] / selection_probability)
        values[in_arm & follow_up.sought & ~follow_up.lost] = share
        values[is_contact] += (unanswered - share) / selection_probability
    return values


def _select_row(estimates: Linearised, row: int) -> Linearised:
    """Return one of several estimates, with its errors."""
    return replace(
        estimates,
        estimate=estimates.estimate[[row]],
        pieces=estimates.pieces[[row]],
        restored_pieces=estimates.restored_pieces[[row]],
        unseen_variance=estimates.unseen_variance[[row]],
        lacks_variance=estimates.lacks_variance[[row]],
    )


def _stack_rows(fits: list[Linearised]) -> Linearised:
    """Join estimates from the same design, so that their intervals are computed together."""
    return replace(
        fits[0],
        estimate=np.concatenate([fit.estimate for fit in fits]),
        pieces=np.concatenate([fit.pieces for fit in fits]),
        restored_pieces=np.concatenate([fit.restored_pieces for fit in fits]),
        unseen_variance=np.concatenate([fit.unseen_variance for fit in fits]),
        lacks_variance=np.concatenate([fit.lacks_variance for fit in fits]),
    )


class _Grids(NamedTuple):
    """The shifts to try in each arm, and the tipping points among them."""

    shifts_by_arm: list[Floats]
    tipping_shifts: Floats
    """Each arm's negative and positive tipping point, with NaN where its grid has none."""


def _choose_grids(
    coefficient: _ShiftedCoefficient, shifts: Sequence[float] | None, outcome_sd: float
) -> _Grids:
    """Use the user's `shifts` in both arms, or else widen a grid until it shows a tipping point."""
    if shifts is not None:
        stated_shifts = _read_shifts(shifts)
        return _search_grids(coefficient, [stated_shifts, stated_shifts])
    is_share = np.isfinite(coefficient.shift_limits).any()
    reaches = [1.0] if is_share else [outcome_sd * multiple for multiple in _REACHES_IN_SD]
    for reach in reaches:
        shifts_by_arm = [_space_shifts(limits, reach) for limits in coefficient.shift_limits]
        grids = _search_grids(coefficient, shifts_by_arm)
        if (np.abs(grids.tipping_shifts) < _WELL_INSIDE * reach).any():
            break
    return grids


def _read_shifts(shifts: Sequence[float]) -> Floats:
    """Return the user's shifts in order. They must be a list of two finite numbers or more."""
    try:
        values = np.unique(np.array(shifts, dtype=float)) if np.ndim(shifts) == 1 else np.zeros(0)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if len(values) < 2 or not np.isfinite(values).all():
        raise MnarError(
            f"shifts= must list two or more finite numbers, as in [-4, 0, 4], not {shifts!r}."
        )
    require_within(len(values), _MAX_SHIFTS, "shifts", "Take larger steps.")
    return values


def _space_shifts(limits: Floats, reach: float) -> Floats:
    """Return evenly spaced round shifts to about `reach` on either side, within the `limits`."""
    power_of_ten = 10.0 ** math.floor(math.log10(reach / _STEPS_PER_SIDE))
    multiple = next(k for k in _ROUND_STEPS if k * power_of_ten * _STEPS_PER_SIDE >= reach * 0.999)
    shifts = power_of_ten * multiple * np.arange(-_STEPS_PER_SIDE, _STEPS_PER_SIDE + 1)
    return np.unique(np.clip(shifts, *limits))


def _search_grids(coefficient: _ShiftedCoefficient, shifts_by_arm: list[Floats]) -> _Grids:
    """Find the tipping points of each arm alone, going down and going up from 0 along its grid."""
    tipping_shifts = []
    for arm, shifts in enumerate(shifts_by_arm):
        clearance = partial(coefficient.compute_clearance, arm)
        downwards = np.append(0, shifts[shifts < 0][::-1])
        upwards = np.append(0, shifts[shifts > 0])
        tipping_shifts.append(
            [_find_first_root(clearance, downwards), _find_first_root(clearance, upwards)]
        )
    return _Grids(shifts_by_arm, np.array(tipping_shifts))


def _find_first_root(function: Callable[[float], float], shifts: Floats) -> float:
    """Return where a function first changes sign along `shifts`, which start at 0, or else NaN."""
    starts_positive = function(0.0) > 0
    for near, far in pairwise(shifts):
        value = function(far)
        if not np.isnan(value) and (value > 0) != starts_positive:
            return float(optimize.brentq(function, near, far, xtol=1e-7 * abs(far)))
    return math.nan


def _count_units_by_arm(follow_up: FollowUp, arms: dict[str, Flags]) -> pd.DataFrame:
    """Count each arm's missing units, contacts and answers."""
    units_by_column = {
        "missing": follow_up.sought,
        "contacted": follow_up.approached,
        "answered": follow_up.recovered,
    }
    counts = {
        column: [np.sum(units & in_arm) for in_arm in arms.values()]
        for column, units in units_by_column.items()
    }
    return pd.DataFrame(counts, list(arms))


def _describe_empty_cells(table: pd.DataFrame, *, suggest_shares: bool) -> tuple[str, ...]:
    """Count the pairs of shifts without a fit, and warn if the shifts may be in the wrong units."""
    n_empty = int(table["se"].isna().sum())
    if not n_empty:
        return ()
    note = f"{n_empty:,} pairs of shifts imply a proportion below 0 or above 1, and are left empty."
    if suggest_shares:
        return (warn(f"{note} Give shifts= as proportions, such as 0.05 for 5 percentage points."),)
    return (note,)
