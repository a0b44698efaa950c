"""Multiple imputation of a study's outcomes, in data sets that agree with `estimate`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.analysis.each_outcome import Outcomes, each_outcome, source_of
from bayes_mnar.analysis.estimates.estimate import FEW
from bayes_mnar.analysis.estimates.rows import terms_of
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.analysis.wave_information import has_looks
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.estimators.donors import Totals, chosen, nearest, tilted
from bayes_mnar.estimators.double_sample import DoubleSample
from bayes_mnar.estimators.imputations import Imputations, ImputedOutcome, require_room
from bayes_mnar.estimators.targets import Target, formula_for
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.workers import make_rng, resolve_seed

_METHOD = (
    "Each value comes from a donor with a like prediction, drawn so that the data sets agree with "
    "estimate() and differ by its uncertainty."
)
_TOGETHER = (
    " The outcomes predict one another, which keeps most of their linear correlation. Curved "
    "relations, and rules that tie them such as a total and its parts, are not kept."
)
_NOTHING = "Every outcome is known, so there is nothing to impute."


def impute(
    plan: Plan | FollowUp,
    recovered: pd.DataFrame | pd.Series | None = None,
    count: int = 20,
    *,
    outcomes: Outcomes = None,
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
    outcomes : str or list of str, optional
        As in `estimate`. The default is all that were planned, and they are imputed together.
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
    source = source_of(plan, recovered, data, outcomes)
    count = limits.require_whole_number("count", count)
    if isinstance(source, Phases):
        raise DataError(_NOTHING)
    each = each_outcome(source, _prepared, "imputations")
    ready, notes = list(each.done.values()), [*each.notes, *_fieldwork_notes(source)]
    if not (size := sum(int(np.isnan(one.phases.raw).sum()) for one in ready)):
        raise DataError(_NOTHING)
    require_room(count, size)
    rng = make_rng(resolve_seed(source.seed if seed is None else seed), "donors")
    values, unmet = _draws(ready, count, rng)
    if unmet:
        text = (
            f"The donors' values cannot give the mean of {format_list(unmet)} that estimate() finds, "
            "so pooled results will differ from it. Publish the estimate, and look for extreme "
            "recovered values."
        )
        notes.append(warn(text))
    parts = tuple(
        ImputedOutcome(one.phases.study, _certain_outcomes(one), own, matched=one.matched)
        for one, own in zip(ready, values, strict=True)
    )
    method = _METHOD + _TOGETHER * (len({one.phases.study.column for one in ready}) > 1)
    return Imputations(
        parts,
        notes=tuple(notes),
        method=method,
        others=_other_columns(source),
        target=source.target,
    )


class _Prepared(NamedTuple):
    """One outcome, ready to be imputed."""

    phases: Phases
    follow_up: FollowUp
    sample: DoubleSample
    matched: tuple[str, ...]


def _prepared(phases: Phases, notes: list[str]) -> _Prepared:
    study, follow_up = phases.study, phases.follow_up
    assert follow_up is not None
    wanted, names = study.units.x[:0], list[str]()
    notes += phases.notes
    if own := formula_for(follow_up.target, study.model.outcome, study.column):
        target, everyone = Target.of(study.model, own), np.ones(len(study), bool)
        wanted, names, _ = terms_of(phases, target, everyone, notes)
    sample = phases.sample(Target.of(study.model).model, wanted, phases.covered)
    if len(sample.answered) < 2 and np.isnan(phases.raw).any():
        raise DataError("One recovered outcome cannot stand for the others. Recover more.")
    notes += _notes(phases, follow_up, sample)
    matched = (*names, *study.terms.names["beta"], *study.terms.names["lam"])
    return _Prepared(phases, follow_up, sample, matched)


def _certain_outcomes(one: _Prepared) -> Floats:
    """Return the outcomes that every data set has, and NaN for the others.

    A unit that gave the outcome but may be ineligible has it in some data sets, and is left out of
    the others.
    """
    follow_up = one.follow_up
    may_be_left_out = follow_up.ineligible | (follow_up.unverified & ~follow_up.reached)
    return np.where(may_be_left_out, np.nan, one.phases.raw)


class _Recipients:
    """Units that lack one column, or the indicators of its categories, and their donors."""

    def __init__(
        self, samples: list[DoubleSample], y: Floats, rows: Flags, pools: list[Integers], of: Totals
    ) -> None:
        sample, self.rows, self.pools = samples[0], np.flatnonzero(rows), pools
        self.y, self.spread = y, float(np.nanstd(y))
        self.terms, self.weights = sample.assisting[:, rows], sample.weights[rows]
        self.give = np.maximum(1e-4 * sample.shrinkage, 1e-3)
        self.give[0], self.give[2 : 2 + sample.wanted] = 1e-5, 1e-4
        # About their mean, the totals hardly depend on how many units a data set has as eligible.
        self.centres = np.nanmean(y, axis=1) * (sample.ineligible is not None)
        totals, self.errors = zip(
            *(of.of(s.with_outcome(s.y - c)) for s, c in zip(samples, self.centres, strict=True)),
            strict=True,
        )
        self.totals = np.stack(totals, axis=1)
        self.shortfall = np.zeros(self.totals.shape[:2])

    def draw(
        self, index: int, score: Floats, share: Floats, noise: Floats, rng: np.random.Generator
    ) -> tuple[Integers, Floats]:
        """Each one's donor in a data set, and its expected values.

        A unit is eligible with the chance `share`. Meeting the totals would cancel the variation
        that other outcomes bring to this one, so `noise` puts as much back.
        """
        weights = self.weights * share[self.rows]
        total = self.totals[index] + np.outer(self.centres, self.terms @ weights)
        total += (noise[:, self.rows] * weights) @ self.terms.T
        donors = np.hstack([nearest(score, pool, self.rows, rng) for pool in self.pools])
        y, chances = self.y[:, donors], np.full(donors.shape, 1 / donors.shape[1])
        if weights.any():
            chances = tilted(y / self.spread, self.terms, weights, total / self.spread, self.give)
        expected = np.einsum("ik,cik->ci", chances, y)
        self.shortfall[index] = expected @ weights - total[:, 0]
        return chosen(donors, chances, rng), expected

    @property
    def is_unmet(self) -> bool:
        """Whether the data sets miss the estimate by half its standard error."""
        errors = np.array(self.errors)
        return bool(((np.abs(self.shortfall.mean(axis=0)) > 0.5 * errors) & (errors > 0)).any())


def _draws(
    ready: list[_Prepared], count: int, rng: np.random.Generator
) -> tuple[list[Floats], list[str]]:
    """Each outcome's values in every data set, and the columns whose totals were not met.

    The columns take turns, each matched on the residuals of those before. If a unit has a later
    one but lacks an earlier, a second round matches each on all the others.
    """
    raw = np.array([one.phases.raw for one in ready])
    unknown, columns = np.isnan(raw), dict[str, list[int]]()
    for at in sorted(range(len(ready)), key=lambda at: unknown[at].sum()):
        columns.setdefault(ready[at].phases.study.column, []).append(at)
    strata = [part for one in ready for part in one.sample.strata]
    totals = Totals(strata, ready[0].phases.study.survey_design, count, rng)
    groups = {name: _recipients([ready[k] for k in own], totals) for name, own in columns.items()}
    of_eligibility = _eligibility_recipients(ready, totals)
    ineligible = ready[0].follow_up.ineligible
    varying = [np.isnan(_certain_outcomes(one)) for one in ready]
    order = [k for own in columns.values() for k in own]
    rounds = 1 + bool((unknown[order[:-1]] > unknown[order[1:]]).any())
    values = [np.empty((count, own.sum())) for own in varying]
    for index in range(count):
        eligible, share = ~ineligible, np.ones(raw.shape[1])
        for units, score in of_eligibility:
            no_noise = np.zeros((1, len(share)))
            donors, (share[units.rows],) = units.draw(index, score, share, no_noise, rng)
            eligible[units.rows] = ~ineligible[donors]
        filled, residuals = raw.copy(), dict[int, Floats]()
        for name in list(columns) * rounds:
            own = columns[name]
            others = [residual for k, residual in residuals.items() if k not in own]
            score, noise = _matching([ready[k] for k in own], others, rng)
            for group in groups[name]:
                donors = group.draw(index, score, share, noise, rng)[0]
                filled[np.ix_(np.array(own), group.rows)] = group.y[:, donors]
            residuals |= {k: _residuals(ready[k], filled[k]) for k in own if len(columns) > 1}
        for k, own_values in enumerate(values):
            own_values[index] = np.where(eligible, filled[k], np.nan)[varying[k]]
    return values, [name for name, own in groups.items() if any(g.is_unmet for g in own)]


def _recipients(column: list[_Prepared], totals: Totals) -> list[_Recipients]:
    """The non-respondents who lack a column, and the respondents who skipped it."""
    y, first = np.array([one.phases.raw for one in column]), column[0]
    lacking = np.isnan(y[0]) & ~first.follow_up.ineligible
    respondents = np.flatnonzero(~first.phases.study.missing & ~first.follow_up.ineligible)
    found = []
    for at, part in enumerate(first.sample.outcome_strata):
        if (rows := lacking & part.uncertain).any():
            samples = [one.sample.strata[at].alone() for one in column]
            pools = [respondents] if at else [part.answered, respondents]
            found.append(_Recipients(samples, y, rows, pools, totals))
    return found


def _eligibility_recipients(
    ready: list[_Prepared], totals: Totals
) -> list[tuple[_Recipients, Floats]]:
    """Return the groups of units whose eligibility is imputed, each with its matching score."""
    follow_up, sample = ready[0].follow_up, ready[0].sample.eligibility
    if sample is None:
        return []
    is_one_column = len({one.phases.study.column for one in ready}) == 1
    if not is_one_column and any(
        one.follow_up.unverified.any() or (one.follow_up.sought != follow_up.sought).any()
        for one in ready
    ):
        raise DataError(
            "Some contacts were ineligible, and the outcomes are missing for different units, so "
            "no one draw of who is eligible can agree with the estimates of them all. Impute one "
            "at a time, with outcomes= (--outcome)."
        )
    is_eligible = np.where(follow_up.reached, 1.0 - follow_up.ineligible, np.nan)
    strata = [(sample, follow_up.eligibility)]
    if sample.unverified is not None:
        strata.append((sample.unverified, sample.unverified.prediction))

    groups = []
    for stratum, score in strata:
        in_doubt = stratum.uncertain & ~follow_up.refused_at_first
        unknown = in_doubt & ~follow_up.reached
        donors = in_doubt & follow_up.reached
        if not (unknown.any() and follow_up.ineligible[donors].any()):
            continue
        plain = replace(stratum.alone(), ineligible=None)
        units = _Recipients([plain], is_eligible[None], unknown, [np.flatnonzero(donors)], totals)
        # The totals are over all who gave no outcome, and those who refused are eligible for sure.
        refused = stratum.uncertain & ~unknown & np.isnan(stratum.y)
        units.totals -= stratum.assisting[:, refused] @ stratum.weights[refused]
        groups.append((units, score))
    return groups


def _residuals(one: _Prepared, filled: Floats) -> Floats:
    residuals = one.phases.study.model.to_response(filled) - one.follow_up.prediction
    return np.nan_to_num(residuals / np.nanstd(residuals), posinf=0, neginf=0)


def _matching(
    column: list[_Prepared], others: list[Floats], rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The prediction on which donors are matched, and noise like the part from `others`."""
    scores = np.array([one.follow_up.prediction for one in column])
    noise = np.zeros(scores.shape)
    if others:
        raw = np.array([one.phases.raw for one in column])
        y = column[0].phases.study.model.to_response(raw)
        known, terms = np.isfinite(y[0]), np.array(others)
        seen = terms[:, known] - terms[:, known].mean(axis=1, keepdims=True)
        products = seen @ seen.T + np.eye(len(terms))
        explained = np.linalg.solve(products, seen @ (y - scores)[:, known].T).T @ terms
        scores = scores + explained
        explained -= explained[:, ~known].mean(axis=1, keepdims=True) if (~known).any() else 0
        noise = (
            explained * rng.standard_normal(len(known)) * raw[:, known].std() / y[:, known].std()
        )
    if len(column) == 1:
        return scores[0], noise
    return np.linalg.eigh(np.cov(scores))[1][:, -1] @ scores, noise


def _other_columns(follow_up: FollowUp) -> pd.DataFrame:
    ids, frame = follow_up.ids.values.to_frame(), follow_up.study.frame
    if follow_up.data is None:
        return ids
    table = follow_up.data.copy(deep=False)
    if follow_up.plan is not None:  # The answers may have corrected a covariate too.
        for name, planned in follow_up.plan.study.frame.items():
            if not planned.equals(frame[name]):
                table[name] = frame[name].array
    if follow_up.ids.name not in table:
        table.insert(0, follow_up.ids.name, follow_up.ids.values.array)
    return table


def _fieldwork_notes(follow_up: FollowUp) -> list[str]:
    notes = []
    if follow_up.ineligible.any():
        notes.append(
            "Some contacts were ineligible, so each data set also draws which of the units that "
            "were not reached are. It leaves those rows out, and a saved file has their outcomes "
            "empty."
        )
    if has_looks(follow_up):
        notes.append(
            "Pooled intervals do not allow for a look after each wave. If the results so far "
            "decided when to stop, publish the intervals of estimate(), which do."
        )
    return notes


def _notes(phases: Phases, follow_up: FollowUp, sample: DoubleSample) -> list[str]:
    notes: list[str] = list(phases.unreachable_notes())
    if outside := int(np.sum(follow_up.sought & ~phases.covered)):
        why = "had no chance of follow-up"
        if follow_up.silent:
            why += f", or are of a group where nobody answered ({format_list(follow_up.silent)})"
        notes.append(
            warn(
                f"{outside:,} of the missing units {why}. Their values assume that they differ "
                "from like respondents as the recovered units do, which the data cannot check. "
                "estimate() leaves their part of the study out."
            )
        )
    if (size := sample.effective_size(sample.weights[None])[0]) < FEW:
        notes.append(
            warn(
                f"Allowing for their chances, the recovered outcomes count for {size:.0f}. With "
                f"under {FEW}, pooled intervals can cover less often than stated."
            )
        )
    return notes
