"""Multiple imputation from donors, calibrated to the double-sampling estimate.

Each missing outcome is copied from a unit with a like prediction, so it is a value that occurs. The
donors' chances are tilted by exp(t y) until the imputed totals are those that the follow-up
estimates. Each data set draws these totals anew from their sampling distribution, which is what
makes Rubin's rules hold.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar import limits
from bayes_mnar.analysis.estimate.estimates import FEW, terms_of
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.errors import DataError, listing, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.inference.estimators import DoubleSample
from bayes_mnar.inference.imputations import Imputations, require_room
from bayes_mnar.inference.targets import Target
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.workers import resolve_seed, stream

_DONORS = 12
"""A recipient has this many among the recovered units, and as many among the respondents."""
_METHOD = (
    "Each value comes from a donor with a like prediction, drawn so that the data sets agree with "
    "`estimate` and differ by its uncertainty."
)


def impute(
    plan: Plan | FollowUp,
    recovered: pd.DataFrame | pd.Series | None = None,
    count: int = 20,
    *,
    data: pd.DataFrame | None = None,
    seed: int | None = None,
) -> Imputations:
    """Complete the data several times, with values from donors that agree with `estimate`.

    Parameters
    ----------
    plan : Plan or FollowUp
        A plan, or a follow-up from `Plan.record` or `external_follow_up`.
    recovered : pandas.DataFrame, optional
        For a plan, the id and outcome columns.
    count : int, default 20
        The number of data sets.
    data : pandas.DataFrame, optional
        The study's table, whose other columns are then kept. The id is kept in any case. A
        covariate that differs from the plan's is taken as corrected.
    seed : int, optional
        Fixes the draws. The default is the plan's.

    Returns
    -------
    Imputations
        A sequence of data frames, with `pool` for Rubin's rules and `save` for R and Stata.

    References
    ----------
    Rubin (1987), *Multiple Imputation for Nonresponse in Surveys*. Wiley.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> plan = bm.draw_plan(bm.Region({}), data, model=truth.model, c1=0.4, id="id", seed=1)
    >>> sets = bm.impute(plan, complete.loc[plan.contacts.index, ["id", "y"]], 5)
    >>> list(sets[0].columns), list(sets.pool("y ~ x").to_frame().index)
    (['id', 'y', 'x'], ['Intercept', 'x'])
    """
    phases, count = Phases.of(plan, recovered, data), limits.whole_number("count", count)
    study, follow_up = phases.study, phases.follow_up
    rows = np.flatnonzero(np.isnan(phases.raw))
    if follow_up is None or not len(rows):
        raise DataError("Every outcome is known, so there is nothing to impute.")
    require_room(count, len(rows))
    rng = stream(resolve_seed(follow_up.seed if seed is None else seed), "donors")
    wanted, names, notes = study.units.x[:0], [], list(phases.notes)
    if follow_up.target is not None:
        target, everyone = Target.of(study.model, follow_up.target), np.ones(len(study), bool)
        wanted, names, _ = terms_of(phases, target, everyone, notes)
    sample = phases.sample(Target.of(study.model).model, wanted, phases.covered)
    if len(sample.drawn) < 2:
        raise DataError("One recovered outcome cannot stand for the others. Recover more.")
    pools = sample.drawn, np.flatnonzero(~study.missing)
    spread = float(np.nanstd(phases.raw))
    terms, weights = sample.assisting[:, rows], sample.weights[rows]
    give = np.maximum(1e-4 * sample.shrinkage, 1e-3)
    give[0], give[2 : 2 + len(wanted)] = 1e-5, 1e-4
    values, shortfall = np.empty((count, len(rows))), 0.0
    totals, error = _totals(phases, sample, rows, count, rng)
    for index, total in enumerate(totals):
        donors = np.hstack([_nearest(follow_up.prediction, pool, rows, rng) for pool in pools])
        chances = _tilted(phases.raw[donors] / spread, terms, weights, total / spread, give)
        expected = np.einsum("ik,ik->i", chances, phases.raw[donors])
        shortfall += (weights @ expected - total[0]) / count
        pick = (chances.cumsum(axis=1)[:, :-1] < rng.random((len(rows), 1))).sum(axis=1)
        values[index] = phases.raw[donors[np.arange(len(rows)), pick]]
    others = follow_up.ids.values.to_frame()
    if phases.data is not None:
        table = phases.data.reset_index(drop=True)
        if follow_up.plan is not None:  # The answers may have corrected a covariate too.
            planned = follow_up.plan.study.frame
            changed = [name for name in planned if not planned[name].equals(study.frame[name])]
            table = table.assign(**study.frame[changed])
        others = table if follow_up.ids.name in table else pd.concat([others, table], axis=1)
    notes += _notes(phases, follow_up, sample, abs(shortfall) > 0.5 * error > 0)
    matched = (*names, *study.terms.names["beta"], *study.terms.names["lam"])
    return Imputations(
        study, phases.raw, values, tuple(notes), _METHOD, others, follow_up.target, matched
    )


def _totals(
    phases: Phases, sample: DoubleSample, rows: Integers, count: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """For each data set, the sums of (weight x assisting term x y) over the recipients.

    The second value is the standard error of the first of these sums.
    """
    influence = sample.assisting * (sample.weights * sample.uncertain)
    centre = influence @ sample.completed - influence[:, sample.drawn] @ sample.y[sample.drawn]
    errors, design = sample.second_phase(influence), phases.study.survey_design
    if design is not None:
        errors = design.stages[0].totals(errors, sample.drawn)
    shocks = rng.standard_normal((count, errors.shape[1]))
    if (missed := sample.allowance(influence[:1])[0]).any():
        # Events that the follow-up may have missed lie to one side, so their shocks are skewed.
        typical = influence.sum(axis=1) / influence[0].sum()
        errors = np.hstack([errors, np.outer(typical, np.sqrt(missed) * [-1, 1])])
        shocks = np.hstack([shocks, rng.exponential(size=(count, 2)) - 1])
    if count > 1:  # The sets then average to the estimate, and their variance stays unbiased.
        shocks -= shocks.mean(axis=0)
    return centre + shocks @ errors.T, float(np.linalg.norm(errors[0]))


def _nearest(score: Floats, pool: Integers, rows: Integers, rng: np.random.Generator) -> Integers:
    """For each of `rows`, the donors around it in the order of `score`. Ties fall at random."""
    order = pool[np.lexsort((rng.random(len(pool)), score[pool]))]
    first, last = (score[order].searchsorted(score[rows], side) for side in ("left", "right"))
    size = min(_DONORS, len(pool))
    # Among enough tied donors the window stays within them, so that groups do not mix.
    tied = last - first >= size
    start = np.where(
        tied, rng.integers(first, np.maximum(last - size, first) + 1), (first + last - size) // 2
    )
    return order[np.clip(start, 0, len(pool) - size)[:, None] + np.arange(size)]


def _tilted(y: Floats, terms: Floats, weights: Floats, total: Floats, give: Floats) -> Floats:
    """Donors' chances in proportion to exp(y t'terms), with t such that the totals are met.

    A slight penalty on t, `give`, keeps it finite where the donors cannot give those totals.
    """
    mass, goal = weights / weights.sum(), total / weights.sum()
    penalty = np.diag(give)
    # The donors' own means are taken out, which leaves the chances as they are.
    goal = goal - (terms * mass) @ y.mean(axis=1)
    y, point = y - y.mean(axis=1, keepdims=True), np.zeros(len(terms))

    def state(at: Floats) -> tuple[float, Any]:
        logs = (at @ terms)[:, None] * y
        norm = special.logsumexp(logs, axis=1)
        return mass @ norm - at @ goal + at @ penalty @ at / 2, np.exp(logs - norm[:, None])

    value, chances = state(point)
    for _ in range(50):
        mean = np.einsum("ik,ik->i", chances, y)
        variance = np.einsum("ik,ik->i", chances, y * y) - mean**2
        gradient = (terms * mass) @ mean - goal + penalty @ point
        step = np.linalg.solve((terms * (mass * variance)) @ terms.T + penalty, gradient)
        if step @ gradient < 1e-9:
            break
        while (trial := state(point - step))[0] > value and np.abs(step).max() > 1e-9:
            step /= 2
        point, (value, chances) = point - step, trial
    return chances


def _notes(phases: Phases, follow_up: FollowUp, sample: DoubleSample, missed: bool) -> list[str]:
    notes: list[str] = list(phases.unreachable_notes())
    if outside := int(np.sum(phases.study.missing & ~phases.covered)):
        why = "had no chance of follow-up"
        if follow_up.silent:
            why += f", or are of a group where nobody answered ({listing(follow_up.silent)})"
        notes.append(
            warn(
                f"{outside:,} of the missing units {why}. Their values assume that they differ "
                "from like respondents as the recovered units do, which the data cannot check. "
                "`estimate` leaves their part of the study out."
            )
        )
    if (size := sample.effective_size(sample.weights[None])[0]) < FEW:
        notes.append(
            warn(
                f"Allowing for their chances, the recovered outcomes count for {size:.0f}. With "
                f"under {FEW}, pooled intervals can cover less often than stated."
            )
        )
    if missed:
        notes.append(
            warn(
                "The donors' values cannot give the mean that `estimate` finds, so pooled results "
                "will differ from it. Publish the estimate, and look for extreme recovered values."
            )
        )
    return notes
