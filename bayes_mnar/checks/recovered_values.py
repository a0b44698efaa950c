"""Recovered values that are codes, slips or in other units, which the test would call MNAR.

MNAR shifts the residuals of the recovered units by a standard deviation or two. Another unit of
measurement moves them further, or moves only some, and a customary factor moves them back.
Where the outcome is so spread that a factor moves it no further than MNAR does, nothing is said.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy
from scipy import special

from bayes_mnar.data.study import Study
from bayes_mnar.errors import format_list, warn
from bayes_mnar.files import likely_codes
from bayes_mnar.model.basis import independent_rows, least_squares, whitener
from bayes_mnar.model.functions import spline_terms
from bayes_mnar.notes import Kind
from bayes_mnar.numerics.compiled import Flags, Floats, kernel

Splines = dict[tuple[object, ...], Floats]
"""The latest curved terms, by their rows and columns, which one study's outcomes can share."""

# Miles, pounds, inches, feet, kilojoules, days, months, weeks, minutes, and powers of ten.
_FACTORS = (1.609, 2.205, 2.54, 3.281, 4.184, 7, 12, 18, 30.4, 38.67, 52, 60, 10, 100, 1000)
_CONVERSIONS: dict[str, Callable[[Floats], Floats]] = {
    **{f"about {k:g} times too large": (lambda v, k=k: v / k) for k in _FACTORS},  # type: ignore[misc]
    **{f"about {k:g} times too small": (lambda v, k=k: v * k) for k in _FACTORS},  # type: ignore[misc]
    "logarithms": np.exp,
    "logarithms to base 10": lambda v: 10**v,
    "values whose logarithms were wanted": np.log,
    "degrees Fahrenheit": lambda v: (v - 32) / 1.8,
    "degrees Celsius": lambda v: 1.8 * v + 32,
}
_SIGNED_CONVERSIONS = {
    name: _CONVERSIONS[name]
    for direction in ("large", "small")
    for name in (f"about {factor} times too {direction}" for factor in (12, 52, 10, 100, 1000))
}
"""An outcome that can be negative is no weight, length or duration, and has no logarithm. It can
be an amount by the week, month or year, such as a profit, or be counted in thousands."""
_FEWEST, _MOST, _DISTINCT = 5, 1000, 30
_MOST_LEVERAGE, _MOST_RESPONDENTS, _LEAST_RESPONDENTS = 0.03, 50_000, 3_000
# The log likelihood ratios at which another unit is worth a warning, and puts the test in doubt.
_POSSIBLE, _CLEAR = 3.0, 10.0
# The least move, in residual standard deviations, that tells a conversion from MNAR.
_LEAST_MOVE = 2.0
# A tail with this share of the respondents is a real one, which MNAR can thicken so many times.
_REAL_TAIL, _THICKENING = 0.001, 8
_REMEDY = (
    "The test would take other units of measurement for MNAR. But true values in a long tail can "
    "look the same, above all under MNAR. Check them at their source, and convert only those that "
    "prove wrong."
)
# What MNAR can do to the residuals, and the shares of the values that may be in a second unit.
_SHIFTS, _WIDTHS = (a.ravel() for a in np.meshgrid(np.linspace(-2, 2, 17), [0.8, 1, 1.2]))
_SHARES = (0.03, 0.1, 0.25, 0.5)


@kernel
def _densities(score: Floats, slope: Floats, grid: Floats, density: Floats) -> Floats:
    """The `density` on an even `grid`, with heavy tails added: by value, and by shift and width."""
    out, last = np.empty((len(score), len(_SHIFTS))), len(grid) - 1
    scales, steps = 1 / _WIDTHS, last / (grid[-1] - grid[0])
    for i in range(len(score)):
        row = out[i]
        for k in range(len(row)):
            row[k] = 2e-3 / np.pi / (1 + ((score[i] - _SHIFTS[k]) * scales[k]) ** 2)
        if abs(score[i]) < 2 * grid[-1]:
            for k in range(len(row)):
                at = ((score[i] - _SHIFTS[k]) * scales[k] - grid[0]) * steps
                if 0 <= at < last:
                    j = int(at)
                    row[k] += density[j] + (at - j) * (density[j + 1] - density[j])
        for k in range(len(row)):
            row[k] *= scales[k] * (slope[i] + 1e-30)
    return out


@kernel
def _mixed(plain: Floats, converted: Floats, share: float) -> Floats:
    """The log likelihood of a mixture, for each column. Four densities at a time stay in range."""
    total, product = np.zeros(plain.shape[1]), np.ones(plain.shape[1])
    for i in range(len(plain)):
        for k in range(len(total)):
            product[k] *= (1 - share) * plain[i, k] + share * converted[i, k]
        if i % 4 == 3:
            for k in range(len(total)):
                if not 1e-100 < product[k] < 1e100:
                    total[k] += np.log(product[k])
                    product[k] = 1.0
    return total + np.log(product)


class _Residuals:
    """The respondents' regression, on the log scale if that fits better, and its residuals.

    Zeros are left out, since they are the same in every unit.
    """

    def __init__(self, study: Study, rows: np.ndarray, most: int, splines: Splines) -> None:
        fit = np.flatnonzero(~study.missing & (study.raw != 0))
        is_sample = len(fit) > most
        if is_sample:
            fit = np.random.default_rng(0).choice(fit, most, replace=False)
        self._study, self.is_log, raw, count = study, False, study.raw[fit], len(fit)
        # A few negative values may be slips or codes.
        self.conversions = _SIGNED_CONVERSIONS if np.mean(raw < 0) > _REAL_TAIL else _CONVERSIONS
        x = _terms(
            study,
            np.concatenate([fit, rows]),
            curved=count > 200,
            is_sample=is_sample,
            splines=splines,
        )
        known, new = np.hsplit(x[independent_rows(x[:, :count])], [count])
        beta, self.spread = least_squares(known, study.y[fit])
        if raw.min() > 0 and not study.model.transform:
            of_logs = least_squares(known, np.log(raw))
            self.is_log = bool(np.log(of_logs[1]) + np.log(raw).mean() < np.log(self.spread))
            beta, self.spread = of_logs if self.is_log else (beta, self.spread)
        # Where respondents are rare, the error of the regression would look like another unit.
        leverage = np.sum((whitener(known) @ new) ** 2, axis=0) / count
        sure = leverage < max(_MOST_LEVERAGE, 3 * len(known) / count)
        sure |= sure.sum() < _FEWEST
        self.rows, self.fitted = rows[sure], beta @ new[:, sure]
        self.own = (self._scale(raw) - beta @ known) / self.spread
        counts, edges = np.histogram(self.own.clip(-12, 12), 480, (-12, 12), density=True)
        self._grid, width = (edges[1:] + edges[:-1]) / 2, max(len(self.own) ** -0.2, 0.25)
        self._density = scipy.ndimage.gaussian_filter1d(counts, width / 0.05)

    def _scale(self, raw: Floats) -> Floats:
        return np.log(raw) if self.is_log else self._study.model.to_response(raw)

    def scores(self, raw: Floats) -> Floats:
        """The residuals of the recovered units, were their outcomes `raw`."""
        return np.nan_to_num((self._scale(raw) - self.fitted) / self.spread, nan=-1e6).clip(
            -1e6, 1e6
        )

    def tells_apart(self, raw: Floats, convert: Callable[[Floats], Floats]) -> Flags:
        """Whether a conversion moves each value further than MNAR would."""
        return np.abs(self.scores(convert(raw)) - self.scores(raw)) > _LEAST_MOVE

    def is_own_tail(self, group: Floats) -> bool:
        """Whether a `group` of residuals could be the respondents' own tail, thickened by MNAR."""
        middle = np.median(group)
        outward = np.sign(middle) * self.own
        share = np.mean(outward >= abs(middle))
        if np.mean(outward > 4) > 2 * _REAL_TAIL:  # A design can pick those with the longest tail.
            return bool(abs(middle) < 1.5 * outward.max())
        chance = special.bdtrc(len(group) // 2, len(self.rows), min(_THICKENING * share, 1))
        return bool(share > _REAL_TAIL and chance > 1e-3)

    def densities(self, raw: Floats, convert: Callable[[Floats], Floats]) -> Floats:
        """Each value's density once converted, under each shift and spread that MNAR gives."""
        score = self.scores(convert(raw))
        slope = np.abs(self.scores(convert(raw + 1e-6 * (np.abs(raw) + 1e-9))) - score)
        return _densities(score, slope, self._grid, self._density)


def _terms(
    study: Study, rows: np.ndarray, curved: bool, is_sample: bool, splines: Splines
) -> Floats:
    """The regression's terms at some rows, with what else that regression needs."""
    # The fit to everyone comes first, and so speaks for rare levels that a sample lacks.
    parts = [study.regression.fitted[None, rows]] * is_sample + [study.units.x[:, rows]]
    if curved:  # A curve that the regression misses would look like another unit where it is steep.
        if (key := (rows.tobytes(), *study.frame)) not in splines:
            splines.clear()
            splines[key] = spline_terms(study.frame, 4, rows)
        parts.append(splines[key])
    return np.vstack(parts)


def value_notes(
    study: Study, values: Floats, ids: pd.Index, outcomes: int = 1, splines: Splines | None = None
) -> tuple[str, ...]:
    """Warn of recovered values that look like codes or slips, which the test would call MNAR.

    The more `outcomes` a study has, the fewer respondents serve each one's regression.
    """
    observed = study.raw[~study.missing]
    codes = likely_codes(np.concatenate([observed, values[~np.isnan(values)]]))
    coded = np.isin(values, list(codes))
    notes = []
    if coded.any():
        notes.append(
            f"The recovered values {format_list(f'{v:g}' for v in np.unique(values[coded]))} of ids "
            f"{format_list(ids[coded])} look like codes for no answer, but were used as outcomes. If "
            "they are codes, leave them empty or declare them (missing_codes, --missing-code)."
        )
    plain = np.where(coded, np.nan, values)
    warnings = [*map(warn, [*notes, *_heap_notes(study, plain)])]
    most = max(_MOST_RESPONDENTS // outcomes, _LEAST_RESPONDENTS)
    return (*warnings, *_unit_notes(study, plain, ids, most, {} if splines is None else splines))


def _heap_notes(study: Study, values: Floats) -> list[str]:
    """A value such as 0, typed for 'no answer', is far more common than among respondents."""
    fitted, known, notes = study.regression.fitted, ~study.missing, []
    order, recovered = np.argsort(fitted[known]), values[~np.isnan(values)]
    observed = study.raw[known][order]
    # A design favours some units, so their outcomes are also compared with like respondents'.
    near = fitted[known][order].searchsorted(fitted[~np.isnan(values)])[:, None] + np.arange(
        -10, 10
    )
    alike = observed[near.clip(0, len(observed) - 1)]
    for value, count in zip(*np.unique(recovered, return_counts=True), strict=True):
        if count < 3:
            continue
        usual = max((np.sum(observed == value) + 1) / (len(observed) + 1), np.mean(alike == value))
        if count <= 5 * usual * len(recovered):
            continue
        if value in observed:  # MNAR can enlarge a heap that the respondents have too.
            usual = min(usual * _favour(value, observed, recovered), 1)
        if special.bdtrc(count - 1, len(recovered), usual) < 1e-6:
            notes.append(
                f"{count:,} of the {len(recovered):,} recovered values are exactly {value:g}, "
                "which is rare among respondents. If it stands for no answer, leave those cells "
                "empty or declare it (missing_codes, --missing-code)."
            )
    return notes


def _favour(value: float, observed: Floats, recovered: Floats) -> float:
    """How many times as common the neighbours of `value` are among the recovered, as by MNAR."""
    theirs, ours = (np.abs(part[part != value] - value) for part in (observed, recovered))
    if not (len(theirs) and len(ours)):
        return 1.0
    reach = np.quantile(theirs, 0.05)
    return max(float(np.mean(ours <= reach) / np.mean(theirs <= reach)), 1.0)


def _unit_notes(
    study: Study, values: Floats, ids: pd.Index, most: int, splines: Splines
) -> list[str]:
    """Warn of recovered `values` in other units: all of them, some of them, or a stray one."""
    if study.model.levels is not None:
        return []
    rows, known = np.flatnonzero(~np.isnan(values) & (values != 0)), study.raw[~study.missing]
    rows, notes = rows[:: (stride := len(rows) // _MOST + 1)], []
    # Ratings and small counts have no other unit, and too few values for a density.
    if len(rows) >= _FEWEST and len(np.unique(known)) > max(_DISTINCT, 2 * len(study.units.x)):
        with np.errstate(all="ignore"):
            residuals = _Residuals(study, rows, most, splines)
            raw, named = values[residuals.rows], ids[residuals.rows]
            found, evidence = _all_differ(residuals, raw) or _some_differ(residuals, raw, named)
        if evidence > _CLEAR:
            return [warn(f"Other units: {found}. {_REMEDY}", kind=Kind.OTHER_UNITS)]
        if evidence > _POSSIBLE:
            return [warn(f"Some units may differ: {found}. {_REMEDY}")]
        if stride > 1:
            notes.append(f"Another scale was looked for in 1 of every {stride} recovered values.")
    score = study.regression.scores(study.model.to_response(values))
    # Going ten times further into the respondents' tail multiplies a residual by about `growth`.
    tenth, hundredth, largest = np.quantile(np.abs(study.residuals), [0.9, 0.99, 1])
    growth = np.clip(hundredth / (tenth + 1e-300), 1.5, 6)
    far = np.abs(score) > max(6, growth * largest)
    note = (
        f"The recovered values of ids {format_list(ids[far])} lie far outside anything seen among "
        "respondents. Check them for typing slips and for other units of measurement."
    )
    return [*notes, warn(note)] if far.any() else notes


def _all_differ(residuals: _Residuals, raw: Floats) -> tuple[str, float] | None:
    """What all the values are, if not in the respondents' units, and the evidence for it."""

    def fit(convert: Callable[[Floats], Floats]) -> float:
        return float(np.log(residuals.densities(raw, convert)).sum(axis=0).max())

    middle = abs(np.median(residuals.scores(raw)))

    def could_mend(convert: Callable[[Floats], Floats]) -> bool:
        after = residuals.scores(convert(raw))
        is_near = np.median(np.abs(after)) < 3 and abs(np.median(after)) < max(middle, 1)
        return bool(is_near and residuals.tells_apart(raw, convert).mean() > 0.5)

    conversions = residuals.conversions
    fits = {name: fit(convert) for name, convert in conversions.items() if could_mend(convert)}
    if fits:
        name = max(fits, key=fits.__getitem__)
        gain = fits[name] - fit(np.asarray)
        is_best = (fit(convert) <= fits[name] for convert in conversions.values())
        if gain > max(_POSSIBLE, 0.2 * len(raw)) and all(is_best):
            return f"the recovered values would fit the respondents' if they were all {name}", gain
    if middle > 4:
        return f"the recovered values lie {middle:,.0f} standard deviations off", np.inf
    return None


def _some_differ(residuals: _Residuals, raw: Floats, ids: pd.Index) -> tuple[str, float]:
    """A mixture of the respondents' units and one other, against the respondents' alone."""
    scores = residuals.scores(raw)
    if np.sum(np.abs(scores) > 3) < 2:
        return "", 0.0
    plain = residuals.densities(raw, np.asarray)
    alone, found = np.log(plain).sum(axis=0).max(), ("", _POSSIBLE)
    for name, convert in residuals.conversions.items():
        if (far := residuals.tells_apart(raw, convert) & (np.abs(scores) > 3)).sum() < 2:
            continue
        converted = residuals.densities(raw, convert)
        for share in _SHARES:
            total = _mixed(plain, converted, share)
            if not total[best := total.argmax()] - alone > found[1]:
                continue
            other = share * converted[:, best] > (1 - share) * plain[:, best]
            # A second unit is a group apart, where MNAR only thickens a tail.
            apart = np.sum(far[other]) > max(other.sum() / 2, 1)
            if apart and not residuals.is_own_tail(scores[other]):
                text = (
                    f"{other.sum():,} recovered values, those of ids {format_list(ids[other])}, would "
                    f"fit the others if they were {name}"
                )
                found = text, total.max() - alone
    # Where a factor of 4 is lost in the outcome's spread, some factor fits any few stray values.
    is_wide = residuals.tells_apart(raw, lambda v: 4 * v).mean() < 0.5
    return ("", 0.0) if is_wide and found[1] < _CLEAR else found
