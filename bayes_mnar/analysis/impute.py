"""Multiple imputation of a study's outcomes, in data sets that agree with `estimate`.

This file holds the public call, and prepares each outcome. `hot_deck.py` draws the values.
"""

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.analysis.caveats import warn_of_small_effective_size, warn_of_unreachable_units
from bayes_mnar.analysis.each_outcome import (
    Outcomes,
    analyse_each_outcome,
    require_uncensored,
    resolve_source,
)
from bayes_mnar.analysis.estimates.rows import build_design_matrix
from bayes_mnar.analysis.hot_deck import OutcomeToImpute, draw_imputations
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.analysis.wave_information import may_stop_on_test
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.estimators.imputations import (
    Imputations,
    ImputedOutcome,
    require_memory_for_imputations,
)
from bayes_mnar.estimators.targets import Target, select_outcome_formula
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.numerics.workers import make_rng, resolve_seed

_NOTHING_TO_IMPUTE = "Every outcome is known, so there is nothing to impute."


def impute(
    plan: Plan | FollowUp,
    recovered: pd.DataFrame | pd.Series | None = None,
    count: int = 20,
    *,
    outcomes: Outcomes = None,
    data: pd.DataFrame | None = None,
    seed: int | None = None,
) -> Imputations:
    """Impute the missing outcomes several times, with donors' values that agree with `estimate`.

    Each value is copied from a donor with a similar prediction, so it is a value that occurs. The
    donors' probabilities are tilted until the imputed totals are those of `estimate`. Each data set
    draws those totals from their sampling distribution, so that Rubin's rules apply.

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

    Notes
    -----
    - The totals are matched on the terms of the model and of the plan's target. Any other variable
      is assumed to be unrelated to the imputed values, given the covariates.
    - Several outcomes are imputed in turn, each matched on the covariates and the other outcomes.
      That keeps most of their linear correlation. It does not keep nonlinear relations, or rules
      such as a total that equals its parts. An unordered outcome takes its label from one donor.
    - Missing units that could not have been followed up are imputed too, with a warning.
    - With ineligible contacts, each data set also draws which unreached units are ineligible, and
      leaves those rows out. A saved file has their outcomes empty. Outcomes that are missing for
      different units must then be imputed one at a time.
    - Pooled intervals do not allow for waves that stop for evidence.
    - Raking and censored outcomes are not supported.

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
    follow_up = resolve_source(plan, recovered, data, outcomes)
    require_uncensored(follow_up, "Imputation")
    count = limits.require_whole_number("count", count)
    if isinstance(follow_up, Phases):  # A model with complete data.
        raise DataError(_NOTHING_TO_IMPUTE)
    results = analyse_each_outcome(follow_up, _prepare_outcome, "imputations")
    prepared = list(results.successes.values())
    notes = [*results.notes, *_warn_of_small_effective_size(prepared)]
    notes += _describe_fieldwork(follow_up)
    n_unknown = sum(int(np.isnan(outcome.phases.known_outcomes).sum()) for outcome in prepared)
    if not n_unknown:
        raise DataError(_NOTHING_TO_IMPUTE)
    require_memory_for_imputations(count, n_unknown)

    rng = make_rng(resolve_seed(follow_up.seed if seed is None else seed), "donors")
    draws = draw_imputations(prepared, count, rng)
    if draws.columns_off_target:
        message = (
            "The donors' values cannot reproduce the mean from estimate(), so pooled results will "
            f"differ from it. That applies to {format_list(draws.columns_off_target)}. Look for "
            "extreme recovered values, and report the results of estimate()."
        )
        notes.append(warn(message))
    imputed_outcomes = tuple(
        ImputedOutcome(
            outcome.phases.study, outcome.fixed_values, values, matched_terms=outcome.matched_terms
        )
        for outcome, values in zip(prepared, draws.values, strict=True)
    )
    return Imputations(
        imputed_outcomes,
        notes=tuple(notes),
        method=_describe_method(prepared),
        others=_collect_other_columns(follow_up),
        target=follow_up.target,
    )


def _prepare_outcome(phases: Phases, notes: list[str]) -> OutcomeToImpute:
    """Build the double sample whose totals one outcome's imputations are to meet.

    Its terms include those of the plan's target regression, if there is one, so that the pooled
    coefficients agree with `estimate` too. Any caveats are appended to `notes`.
    """
    study, follow_up = phases.study, phases.follow_up
    assert follow_up is not None
    notes += phases.notes
    target_terms = np.zeros((0, len(study)))
    target_names: list[str] = []
    formula = select_outcome_formula(follow_up.target, study.model.outcome, study.column)
    if formula:
        every_unit = np.ones(len(study), bool)
        matrix = build_design_matrix(
            phases, Target.from_formula(study.model, formula), every_unit, notes
        )
        target_terms, target_names = matrix.terms, matrix.names

    sample = phases.build_double_sample(
        Target.from_formula(study.model).model, target_terms, phases.covered
    )
    if len(sample.eligible_drawn) < 2 and np.isnan(phases.known_outcomes).any():
        raise DataError("Imputation needs at least 2 recovered outcomes. Recover more outcomes.")
    notes += warn_of_unreachable_units(phases)
    notes += _warn_of_extrapolation(phases, follow_up)
    matched_terms = (*target_names, *study.terms.names["beta"], *study.terms.names["lam"])
    return OutcomeToImpute(phases, follow_up, sample, matched_terms)


def _collect_other_columns(follow_up: FollowUp) -> pd.DataFrame:
    """Return the columns that every data set keeps: the id, and any table that the user gave."""
    if follow_up.data is None:
        return follow_up.ids.values.to_frame()
    table = follow_up.data.copy(deep=False)
    if follow_up.plan is not None:  # The answers may have corrected a covariate too.
        covariates = follow_up.study.frame
        for name, planned_column in follow_up.plan.study.frame.items():
            if not planned_column.equals(covariates[name]):
                table[name] = covariates[name].array
    if follow_up.ids.name not in table:
        table.insert(0, follow_up.ids.name, follow_up.ids.values.array)
    return table


def _describe_method(outcomes: list[OutcomeToImpute]) -> str:
    """Say how the values were imputed, and of several columns, what is kept of their relation."""
    text = (
        "Each value comes from a donor with a similar prediction, drawn so that the data sets "
        "agree with estimate() and reflect its uncertainty."
    )
    if len({outcome.column for outcome in outcomes}) > 1:
        text += (
            " The outcomes predict one another, which keeps most of their linear correlation. "
            "Nonlinear relations, and rules such as a total that equals its parts, are not kept."
        )
    return text


def _describe_fieldwork(follow_up: FollowUp) -> list[str]:
    """Say what ineligible contacts and several waves mean for the imputed data sets."""
    notes = []
    if follow_up.ineligible.any():
        notes.append(
            "Some contacts were ineligible, so each data set also draws which unreached units are "
            "ineligible, and leaves those rows out. A saved file has their outcomes empty."
        )
    if may_stop_on_test(follow_up):
        notes.append(
            "Pooled intervals do not allow for the interim analysis after each wave. If the "
            "results decided when to stop, report the intervals of estimate(), which do."
        )
    return notes


def _warn_of_extrapolation(phases: Phases, follow_up: FollowUp) -> list[str]:
    """Warn if values are imputed for missing units that the follow-up does not cover."""
    n_uncovered = int(np.sum(follow_up.sought & ~phases.covered))
    if not n_uncovered:
        return []
    reason = "had a selection probability of 0"
    if follow_up.silent:
        reason += f", or are in a group where nobody answered ({format_list(follow_up.silent)})"
    message = (
        f"The imputations extrapolate to {n_uncovered:,} missing units that the follow-up does not "
        f"cover. Those units {reason}. To leave their part of the study out, use estimate()."
    )
    note = (
        "The extrapolated values assume that those units differ from similar respondents as the "
        "recovered units do, which the data cannot check."
    )
    return [warn(message), note]


def _warn_of_small_effective_size(outcomes: list[OutcomeToImpute]) -> list[str]:
    """Warn if the effective number of recovered outcomes is too small for pooled intervals."""
    sizes = {}
    for outcome in outcomes:
        sample = outcome.sample
        name = outcome.phases.study.model.outcome
        sizes[name] = sample.compute_effective_size(sample.weights[None])[0]
    return warn_of_small_effective_size(sizes)
