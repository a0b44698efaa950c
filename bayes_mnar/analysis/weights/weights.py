"""The call that makes a follow-up's weights, and checks them against its estimates."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar import limits
from bayes_mnar.analysis.estimate.estimates import FEW
from bayes_mnar.analysis.looks import has_looks, interval_level
from bayes_mnar.analysis.outcomes import Outcomes, each_outcome, names_in
from bayes_mnar.analysis.phases import Phases, follow_up_of
from bayes_mnar.analysis.totals import Totals, margins_of, raking_notes
from bayes_mnar.analysis.weights.factors import Weighting
from bayes_mnar.analysis.weights.replication import replicated
from bayes_mnar.analysis.weights.result import Weights
from bayes_mnar.errors import MnarError, listing, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.inference.estimators import Regression
from bayes_mnar.inference.intervals import Linearised
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import one_blas_thread, resolve_seed, stream

_MOST_REPLICATES, _MOST_WEIGHTS, _ENOUGH = 2000, 250_000_000, 50


def weights(
    plan: Plan | FollowUp,
    recovered: pd.DataFrame | pd.Series | None = None,
    *,
    replicates: int = 200,
    totals: Totals = None,
    trim: float | None = None,
    outcomes: Outcomes = None,
    data: pd.DataFrame | None = None,
    seed: int | None = None,
) -> Weights:
    """Weight the respondents and the recovered units, with replicates for standard errors.

    One weight serves all the outcomes. Their weighted means are compared with those of `estimate`,
    and a warning names any that differ.

    Parameters
    ----------
    plan : Plan or FollowUp
        A plan, or a follow-up from `Plan.record` or `external_follow_up`.
    recovered : pandas.DataFrame, optional
        For a plan, the id and outcome columns.
    replicates : int, default 200
        The number of replicate weights, or 0 for none. They allow for both phases, for strata and
        clusters, and for the fitted adjustments.
    totals : dict or pandas.DataFrame, optional
        The population's totals to rake to, such as ``{"sex": {"F": 5200, "M": 4800}}``, or a table
        with the columns `variable`, `category` and `total`.
    trim : float, optional
        The largest weight, as a multiple of the mean weight. Trimming brings back some bias.
    outcomes : str or list of str, optional
        The outcomes that the weights are for, as in `estimate`. The default is all those planned.
    data : pandas.DataFrame, optional
        The study's table, whose other columns then go into the saved file and can have totals.
    seed : int, optional
        Fixes the replicates. The default is the plan's.

    Returns
    -------
    Weights
        With `to_frame`, `scale`, `design_effect`, `effective_size`, and `save` for other programs.

    References
    ----------
    Deville and Sarndal (1992), "Calibration estimators in survey sampling", JASA 87.

    Judkins (1990), "Fay's method for variance estimation", Journal of Official Statistics 6.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> plan = bm.draw_plan(bm.Region({}), data, model=truth.model, c1=0.4, id="id", seed=1)
    >>> follow_up = plan.record(complete.loc[plan.contacts.index, ["id", "y"]])
    >>> table = bm.weights(follow_up, replicates=200, seed=1).to_frame()
    >>> list(table.columns[:4]), round(float(table["weight"].sum()))
    (['id', 'weight', 'weight_1', 'weight_2'], 1000)
    """
    count = _checked(replicates, trim)
    follow_up = follow_up_of(plan, recovered, data)
    if outcomes is not None:
        follow_up = follow_up.with_outcomes(names_in("outcomes", outcomes))
    phases = Phases(follow_up.study, follow_up, follow_up.data)
    phases = replace(phases, margins=margins_of(phases, totals))
    seed = resolve_seed(follow_up.seed if seed is None else seed)
    with one_blas_thread:
        weighting = Weighting(phases, follow_up, trim)
        remedy = "Ask for fewer replicates."
        limits.require_within(len(weighting.final) * count, _MOST_WEIGHTS, "weights", remedy)
        if count and weighting.leverage is not None:
            weighting.leverage.require_variance()
        means, of_means = each_outcome(follow_up, lambda own, _: _mean(own, phases), "estimate")
        done = {name: mean for name, mean in means.items() if isinstance(mean, Linearised)}
        matrix, damping = np.zeros((len(weighting.rows), 0)), 1.0
        if count:
            rng = stream(seed, "replicates")
            matrix, damping = replicated(weighting, list(done.values()), count, rng)
        table = _compared(weighting, matrix, damping, done)
    notes = [*phases.notes, *phases.coverage_notes(), *phases.unreachable_notes(), *of_means]
    notes += [*raking_notes(phases), *_left_out_notes(weighting), *_spread_notes(weighting, count)]
    notes += phases.unreached_notes()
    notes += _agreement_notes(weighting, table)
    freedom = min(max(mean.most for mean in done.values()), max(count - 1, 1))
    if weighting.leverage is not None:
        freedom = weighting.leverage.limit_freedom(weighting.leverage.weights[None], freedom)
    if count >= _ENOUGH and trim is None:
        notes += _width_notes(table, done, freedom)
    return Weights(weighting, matrix, damping, freedom, table, seed, tuple(notes))


def _checked(replicates: Any, trim: Any) -> int:
    count = limits.whole_number("replicates", replicates, 0, _MOST_REPLICATES)
    if count == 1:
        raise MnarError("One replicate gives no variance. Ask for about 200, or 0 for none.")
    if trim is not None and not (isinstance(trim, Real) and 1 < float(trim) < np.inf):
        raise MnarError(
            "trim is the largest weight as a multiple of the mean weight, so it is a number above "
            f"1, such as 5, and not {trim!r}."
        )
    return count


def _mean(own: Phases, whole: Phases) -> Linearised:
    """One outcome's mean, as `estimate` finds it."""
    sample, everyone = replace(own, margins=whole.margins).mean_sample(), np.ones(len(own.study))
    return Regression(sample, own.study.survey_design, everyone[None], False).linearised


def _compared(
    weighting: Weighting, matrix: Floats, damping: float, means: dict[str, Linearised]
) -> pd.DataFrame:
    """Each outcome's weighted mean over the units that have it, beside its estimate."""
    y = np.array([weighting.follow_up.of(name).known[weighting.rows] for name in means])
    both = np.vstack([np.nan_to_num(y), ~np.isnan(y)])
    mean, others = (np.divide(*np.split(both @ w, 2)) for w in (weighting.final, matrix))
    se = np.full(len(y), np.nan)
    if matrix.size:
        se = np.sqrt(np.mean((others - mean[:, None]) ** 2, axis=1)) / damping
    table = {
        "weighted_mean": mean,
        "replicate_se": se,
        "estimate": [own.estimate[0] for own in means.values()],
        "se": [own.se[0] for own in means.values()],
    }
    return pd.DataFrame(table, pd.Index(list(means), name="outcome"))


def _left_out_notes(weighting: Weighting) -> list[str]:
    """Who has an outcome or responded, and yet has no row."""
    done, notes = weighting.follow_up, []
    absent = (weighting.base > 0) & (weighting.calibrated == 0)
    some = np.any([~study.missing for study in done.studies], axis=0)
    if count := np.sum(absent & some & ~done.ineligible):
        notes.append(
            f"{count:,} units gave only some of the outcomes and were not recovered, so they have "
            "no row. The recovered units are calibrated to the answers that they gave."
        )
    if count := np.sum(absent & ~done.study.sample.contactable):
        notes.append(
            f"The {count:,} respondents who skipped {done.study.column!r} have no row. The other "
            "respondents stand for them."
        )
    if count := done.ineligible.sum():
        notes.append(
            f"The {count:,} ineligible contacts have no row, so the weights are for the eligible "
            "units."
        )
    return notes


def _spread_notes(weighting: Weighting, count: int) -> list[str]:
    """What bears on the intervals that other programs will compute."""
    done, own, notes = weighting.follow_up, weighting.groups[0].calibration, list[str]()
    if cut := np.count_nonzero(weighting.trimming < 1):
        notes.append(
            f"{cut:,} weights were trimmed to {weighting.trim:g} times the mean. The standard "
            "errors do not show the bias that this brings."
        )
    if not count:
        return [*notes, "Without replicates, take standard errors from the estimates."]
    if weighting.leverage is not None and weighting.leverage.name_thin_categories():
        cause = weighting.leverage.explain_thin_categories()
        notes.append(warn(f"This concerns the estimates of small groups alone. {cause}"))
    mass = own.weights[own.pool]
    spread = mass**2 @ (1 / np.minimum(own.chance[own.pool], 1) - 1)
    if mass.sum() ** 2 < FEW * spread:
        text = (
            f"Allowing for their chances, the recovered units count for "
            f"{mass.sum() ** 2 / spread:.0f}. With under {FEW}, intervals from the replicates can "
            "cover less often than stated. Those of the estimates allow for more of this."
        )
        notes.append(warn(text))
    if count < _ENOUGH:
        notes.append(warn(f"{count} replicates give rough standard errors. About 200 are usual."))
    if has_looks(done) and (level := interval_level(done, 0.95)) > 0.95 + 1e-9:
        notes.append(
            "Other programs do not allow for a look after each wave. If the test's results "
            f"decided when to stop, ask them for {min(100 * level, 99.99):.4g}% intervals in place "
            "of 95%."
        )
    return notes


def _agreement_notes(weighting: Weighting, table: pd.DataFrame) -> list[str]:
    done, notes = weighting.follow_up, []
    gap = (table["weighted_mean"] - table["estimate"]).abs() - 1e-9 * table["estimate"].abs()
    cause = "The recovered units are too few, or too unlike the missing ones, for positive weights."
    remedy = "Publish the estimates."
    if (weighting.trimming < 1).any():
        cause, remedy = (
            "The weights were trimmed.",
            "Raise trim (--trim), or publish the estimates.",
        )
    elif len({study.column for study in done.studies}) > 1:
        cause = "One weight cannot allow for each outcome's own gaps and predictions."
        remedy = "For such an outcome, make weights of its own with outcomes= (--outcome)."
    if len(far := table.index[gap > 0.25 * table["se"]]):
        notes.append(
            f"The weighted mean of {listing(far)} is over a quarter of a standard error from its "
            f"estimate. {cause} {remedy}"
        )
    if (bare := table["se"].isna()).any():
        notes.append(
            f"The data cannot show the variance of {listing(table.index[bare])}, which rests on a "
            "single cluster. Do not use its standard error from the replicates."
        )
    return list(map(warn, notes))


def _width_notes(table: pd.DataFrame, means: dict[str, Linearised], freedom: int) -> list[str]:
    """Name the outcomes for which Student's plain interval is much shorter than the estimate's."""
    found = [mean.intervals(0.95) for mean in means.values()]
    own = np.array([(each.high - each.low)[0] - 1e-9 * abs(each.estimate[0]) for each in found])
    if not (short := 2 * special.stdtrit(freedom, 0.975) * table["replicate_se"] < 0.8 * own).any():
        return []
    text = (
        f"For {listing(table.index[short])} an interval from the replicates is over a fifth "
        "shorter than the estimate's, and can cover too seldom. A few clusters or units carry most "
        "of the variance, or the follow-up may have missed rare values. Publish the estimate's."
    )
    return [warn(text)]
