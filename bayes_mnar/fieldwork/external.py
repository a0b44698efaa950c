"""A follow-up that was done without a plan of ours, read from columns that describe it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.checks.answering import PLAINLY, answer_notes, dependence, too_few
from bayes_mnar.checks.model_checks import run_model_checks
from bayes_mnar.data import columns
from bayes_mnar.data.studies import notes_of, read_response, read_studies
from bayes_mnar.data.study import Study
from bayes_mnar.display import state_pvalue
from bayes_mnar.errors import (
    DataError,
    DesignError,
    format_list,
    merge_outcome_notes,
    run_for_each_outcome,
    warn,
)
from bayes_mnar.estimators.response_models import shrunk_chances
from bayes_mnar.fieldwork.answer_rows import warn_of_ineligible_respondents
from bayes_mnar.fieldwork.contact_list import Pool
from bayes_mnar.fieldwork.follow_up import FollowUp, RecoveredOutcome
from bayes_mnar.fieldwork.log import Answers
from bayes_mnar.fieldwork.recording import fieldwork_notes, warn_of_undrawn_ineligible
from bayes_mnar.files import study_codes
from bayes_mnar.files.dispositions import (
    UNREADABLE,
    Status,
    check_mapping,
    explain_unreadable,
    read_statuses,
    warn_of_unused_statuses,
)
from bayes_mnar.files.labels import LEFT_OUT_YES
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.frames import as_pandas, require_columns
from bayes_mnar.hypothesis_tests.methods import make_test, sample_of
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.outcome_models import Models, models_of
from bayes_mnar.model.region import Region
from bayes_mnar.notes import Kind
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.workers import make_rng, resolve_seed

_CORRECT = "Correct those rows, or check that the columns are the ones meant."
_RESPONDENTS = (
    "A respondent needs the chance of being approached that it would have had if it had been "
    "missing, by the same rule as the missing units. That is not its inclusion probability of 1."
)


def external_follow_up(
    model: Models,
    data: pd.DataFrame,
    *,
    answered: str | Mapping[str, str],
    approached: str | float,
    recovered: str | None = None,
    region: Region | None = None,
    probability: str | None = None,
    id: str | None = None,
    seed: int | None = None,
    drop_incomplete: bool = False,
    status: str | None = None,
    statuses: Mapping[Any, str] | None = None,
) -> FollowUp:
    """Read a two-stage study that was done without a plan.

    Parameters
    ----------
    model : SelectionModel, formula or list of them
        The outcomes, their covariates and any survey design.
    data : pandas.DataFrame
        Every unit, with each outcome from both stages in one column.
    answered : str or dict
        A column of who responded at first: yes and no, or each unit's disposition. Or a dict with
        a column of yes and no for each outcome, if any unit that lacked an outcome could be
        followed up.
    approached : str or float
        The column of who was then followed up. If that list is lost, their share of the
        non-respondents, drawn at random.
    recovered : str, optional
        That of who then gave an outcome. The default is everyone approached who has one.
    region : Region, optional
        The covariate values from which units were drawn at random. The default is all of them.
    probability : str, optional
        Or a column with each unit's chance of being approached had it been missing (logit link).
        Respondents need that chance too, and not an inclusion probability of 1.
    id : str, optional
        The column that names the units. The default is the index.
    seed : int, optional
        Fixes the c2 subsample of respondents, which only the probit and cloglog links need.
    drop_incomplete : bool, default False
        Leave out, and count, the rows with a missing or infinite covariate.
    status : str, optional
        A column with each contact's disposition, as in `Plan.record`.
    statuses : dict, optional
        What your own codes mean, in that column or in `answered`.

    Returns
    -------
    FollowUp
        What `mnar_test`, `estimate`, `bounds`, `impute` and `update` take in place of a plan.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> done = complete.assign(first=data["y"].notna(), asked=data["y"].isna())
    >>> follow_up = bm.external_follow_up(truth.model, done, answered="first", approached="asked")
    >>> int(follow_up.recovered.sum())
    225
    """
    models = models_of(model)
    outcomes, is_listed = [each.outcome for each in models], isinstance(approached, str)
    marks = [name for name in (recovered, probability, status) if name is not None]
    require_columns(data := as_pandas(data), [*outcomes, *marks, *[str(approached)] * is_listed])
    _refuse_left_out_contacts(data, str(approached) if is_listed else recovered)
    known = np.array([~columns.blanks(data[name]) for name in outcomes])
    declared = StudyCodes.of(data).merge(StudyCodes(statuses=check_mapping(statuses)))
    first, is_screened_out, has_dispositions = _answered_at_first(
        data, outcomes, answered, known, declared.statuses
    )
    if statuses and status is None and not has_dispositions:
        raise DataError("statuses= needs the column that holds them, as status=.")
    lacking = ~np.asarray(first.all(axis=0))
    later = np.asarray((known & ~first).any(axis=0))
    may_be_asked = lacking & ~is_screened_out
    # A blank is allowed only where the earlier steps leave no doubt.
    asked = (
        columns.flags(data[approached], blank_is_no=~may_be_asked) if is_listed else may_be_asked
    )
    gave = asked & later
    if recovered is not None:
        gave = columns.flags(data[recovered], blank_is_no=~asked | (not is_listed))
    for bad, fault in (
        (~lacking & asked, f"answered at first ({answered!r}) and were also approached"),
        (is_screened_out & asked, f"were ineligible at first ({answered!r}) and also approached"),
        (gave & ~asked, f"were recovered ({recovered!r}) but not approached ({approached!r})"),
    ):
        if bad.any():
            raise DataError(
                f"{bad.sum():,} rows {fault}: {format_list(data.index[bad])}. {_CORRECT}"
            )
    stage_one = data.copy(deep=False)
    stage_one.attrs = {**data.attrs, study_codes.ATTRS_KEY: declared.to_dict()}
    for name, own in zip(outcomes, first, strict=True):
        stage_one[name] = data[name].where(own)
    studies = read_studies(
        models,
        stage_one,
        drop_incomplete=drop_incomplete,
        named=True,
        id=id,
        responded=answered if isinstance(answered, str) else None,
    )
    study, by_name = studies[0], {each.model.outcome: each for each in studies}
    ids, rows = study.ids, study.positions
    chance = _chance(study, data, region, probability)
    asked = asked[rows] if is_listed else (asked[rows] & (chance > 0)) | gave[rows]
    if (asked & (chance == 0)).any():
        raise DesignError(
            f"The units {format_list(ids.text[asked & (chance == 0)])} were approached, but the "
            "declared design gives them no chance. Declare the design that was really used."
        )

    def guarded(name: str) -> tuple[Floats, list[str]]:
        own = by_name[name]
        column = data[own.column].take(rows).where(gave[rows] & own.missing)
        values, notes = own.read_recovered(column)
        return values, [
            *run_model_checks(own),
            *notes,
            *(_chance_notes(own, chance) if probability else ()),
        ]

    read = run_for_each_outcome(by_name, guarded)
    values, blank = np.array([own for own, _ in read.values()]), Answers.none(studies)
    notes: list[str] = [
        *notes_of(studies),
        *merge_outcome_notes({name: of for name, (_, of) in read.items()}),
    ]
    stated = _dispositions(data, status, declared.statuses, gave & later)[rows]
    is_ineligible, is_contactable = stated == Status.INELIGIBLE, study.sample.contactable
    if (is_ineligible & ~is_contactable).any():
        notes.append(warn_of_ineligible_respondents(ids.text[is_ineligible & ~is_contactable]))
    if (is_ineligible & is_contactable & ~asked).any():
        notes.append(warn_of_undrawn_ineligible(ids.text[is_ineligible & is_contactable & ~asked]))
    codes = stated * (asked | (is_contactable & (stated != Status.ANSWERED)))
    used = [*outcomes, *study.frame, *marks, approached, *_list_marks(answered)]
    remedy = "If it holds the contacts' statuses, name it in status= (--status-column)."
    notes += warn_of_unused_statuses(data, used, declared.statuses, remedy)
    if (stray := (later & ~gave)[rows]).any():
        codes[stray & ~asked] = Status.ANSWERED
        notes.append(
            warn(
                f"{stray.sum():,} units have an outcome although they neither answered at first "
                f"nor were recovered: {format_list(ids.text[stray])}. They were not drawn by the "
                "design, so they count as missing and are not in the augmented sample."
            )
        )
    answers, share = replace(blank, values=values, codes=codes), None
    notes += fieldwork_notes(ids.text, replace(answers, codes=codes * asked), asked)
    if is_listed:
        notes += _design_notes(study, chance, asked)
    elif probability or status:
        raise DesignError(
            "A share approached stands for a simple random sample whose list is lost, so it takes "
            "neither probability= nor status=. Give the column of who was approached."
        )
    else:
        share = require_proportion("approached", approached) if approached != 1 else 1.0
        asked = _stand_ins(study, share, asked, gave[rows], notes)
    eligible = asked & (codes != Status.INELIGIBLE)
    notes += answer_notes(studies, values, eligible, codes == Status.PENDING)
    order = np.zeros(0, dtype=np.int64)
    if not study.model.g.is_logit:
        seed, some = resolve_seed(seed), np.any([~each.missing for each in studies], axis=0)
        order = make_rng(seed, "respondents").permutation(np.flatnonzero(some))
        notes.append(f"The c2 subsample of respondents was drawn with seed {seed}.")
    rule = f"chances in {probability!r}" if probability else str(region or Region({}))
    return FollowUp(
        parts=tuple(map(RecoveredOutcome, studies, values)),
        probability=chance,
        contacted=asked,
        answers=answers,
        order=order,
        rule=rule,
        notes=tuple(notes),
        unreachable=np.zeros(len(study), dtype=bool),
        seed=seed,
        data=data.take(rows),
        share=share,
    ).with_values()


def _refuse_left_out_contacts(data: pd.DataFrame, contact_column: str | None) -> None:
    """Refuse a table without its ineligible contacts, who stand for nonrespondents not drawn."""
    if count := data.attrs.get(LEFT_OUT_YES, {}).get(contact_column):
        raise DataError(
            f"not_applicable (--not-applicable) left out {count:,} units that were followed up "
            f"({contact_column!r}). They show how many of the other nonrespondents are ineligible, "
            "so the estimates would be biased without them. Declare that code in missing_codes "
            "(--missing-code) instead, and give those units the status 'ineligible' in the column "
            "status= (--status-column)."
        )


def _list_marks(answered: str | Mapping[str, str]) -> list[str]:
    return list(answered.values()) if isinstance(answered, Mapping) else [answered]


def _answered_at_first(
    data: pd.DataFrame,
    outcomes: Sequence[str],
    answered: str | Mapping[str, str],
    known: Flags,
    statuses: Mapping[str, str],
) -> tuple[Flags, Flags, bool]:
    """Return who gave each outcome at first, who was ineligible, and whether statuses say so."""
    marks = answered if isinstance(answered, Mapping) else dict.fromkeys(outcomes, answered)
    if set(marks) != set(outcomes):
        raise DataError(f"answered= needs one column, or one for each of {format_list(outcomes)}.")
    require_columns(data, marks.values())
    is_screened_out, has_dispositions = np.zeros(len(data), dtype=bool), False
    if isinstance(answered, Mapping):
        read = {mark: columns.flags(data[mark]) for mark in set(marks.values())}
    else:
        response = read_response(data[answered], statuses)
        read = {answered: response.responded}
        is_screened_out, has_dispositions = response.ineligible, bool(response.statuses.any())
    first = np.array([read[marks[name]] for name in outcomes])
    # Some respondents skip an item. Most of them skipping every item betrays another column.
    bad = (first & ~known).any(axis=0) if marks is answered else first[0] & ~known.any(axis=0)
    if bad.sum() > (0 if marks is answered else first[0].sum() / 2):
        raise DataError(
            f"{bad.sum():,} rows answered at first ({answered!r}) but have no outcome: "
            f"{format_list(data.index[bad])}. {_CORRECT}"
        )
    return first, is_screened_out, has_dispositions


def _dispositions(
    data: pd.DataFrame, status: str | None, own: Mapping[Any, str] | None, gave: Flags
) -> Integers:
    if status is None:
        return gave * Status.ANSWERED
    if ((codes := read_statuses(data[status], own)) == UNREADABLE).any():
        raise DataError(explain_unreadable(data[status], codes))
    if (bad := gave & (codes == Status.INELIGIBLE)).any():
        raise DataError(
            f"Rows {format_list(data.index[bad])} are ineligible, but have an outcome. {_CORRECT}"
        )
    return np.where(gave, Status.ANSWERED, codes * (codes != Status.RESPONDENT))


def _stand_ins(study: Study, share: float, among: Flags, gave: Flags, notes: list[str]) -> Flags:
    """Those who answered, and units like those who were approached in vain, in their number."""
    if (in_vain := round(share * among.sum()) - int(gave.sum())) < 0:
        raise DesignError(
            f"approached={share:g} makes {share * among.sum():,.0f} of the {among.sum():,} "
            f"non-respondents, but {gave.sum():,} of them answered. Check the share."
        )
    rate = shrunk_chances(study.units.w, gave, among.astype(float))
    chance = np.clip((share - rate) / (1 - rate).clip(1e-9), 1e-6, 1)
    notes.append(
        f"Who was approached in vain is not recorded: {share:.1%} of the non-respondents are taken "
        f"to have been drawn at random, which makes {in_vain + gave.sum():,} approached and "
        f"{in_vain:,} of them in vain. The test and the estimates do not need their names. For the "
        "bounds and the tipping points, like units stand in for them."
    )
    if not in_vain:
        return gave
    return gave | Pool(among & ~gave).draw(chance, in_vain, 0.0, make_rng(0, "stand-ins"))[1]


def _chance(study: Study, data: pd.DataFrame, region: Region | None, column: str | None) -> Floats:
    if column is None:
        if not isinstance(region, Region | None):
            raise DesignError("region must be a Region, such as Region({'x': (None, 4.5)}).")
        region = region or Region({})
        region.check(study.frame)
        return region.contains(study.frame).astype(float)
    if region is not None or not study.model.g.is_logit:
        raise DesignError("probability= needs the logit link, and takes the place of region=.")
    chance = columns.numbers(data[column])[study.positions]
    bad = ~((chance >= 0) & (chance <= 1))
    if bad.any():
        raise DataError(
            f"{column!r} is not a probability in rows {format_list(study.labels[bad])}. {_RESPONDENTS}"
        )
    theirs = np.unique(chance[~study.sample.contactable])
    if len(theirs) == 1 and np.mean(chance[study.sample.contactable] != theirs[0]) > 0.1:
        raise DataError(
            f"{column!r} is {theirs[0]:g} for every respondent, but not for the missing units. "
            f"{_RESPONDENTS}"
        )
    return chance


def _chance_notes(study: Study, chance: Floats) -> list[str]:
    """Warn if the chances tell missing units from respondents, which an offset must not do."""
    rows = np.flatnonzero(~study.skipped)
    terms = np.vstack([chance, chance > 0])
    test = make_test(sample_of(study, rows, study.units.w[:, rows], terms[:, rows]))
    if not test.df or test.pvalue >= PLAINLY:
        return []
    return [
        warn(
            f"Invalid scheme: the declared probabilities tell who is missing beyond the covariates "
            f"({state_pvalue(test.pvalue)}), which can raise a false alarm. Add the covariates that they "
            f"depend on to missingness=, and check the respondents' values. {_RESPONDENTS}",
            kind=Kind.INVALID_SCHEME,
        )
    ]


def _design_notes(study: Study, chance: Floats, asked: Flags) -> list[str]:
    """Warn if the units approached are not the random sample that was declared."""
    graded = len(np.unique(chance[chance > 0])) > 1
    offset = special.logit(np.clip(chance, 1e-9, 1 - 1e-9)) if graded else None
    pvalue = dependence(study, study.sample.contactable & (chance > 0), asked, offset)
    if pvalue is None and not asked[study.sample.contactable & (chance > 0)].all():
        return [too_few("that the units approached are the random sample that was declared")]
    if pvalue is None or pvalue >= PLAINLY:
        return []
    return [
        warn(
            f"Invalid scheme: who was approached depends on the covariates beyond the declared "
            f"design ({state_pvalue(pvalue)}). That is the paper's invalid scheme, which raises false "
            "alarms far more often than the test's level, and can bias the estimates. Rely on "
            "neither until you have given the region= or the probability= that was really used.",
            kind=Kind.INVALID_SCHEME,
        )
    ]
