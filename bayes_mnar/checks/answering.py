"""Whether being reachable, being approached or answering depends on the covariates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.checks.lack_of_fit import LEVEL, lack_of_fit
from bayes_mnar.checks.recovered_values import Splines, value_notes
from bayes_mnar.data import columns
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.study import Study
from bayes_mnar.display import state_pvalue
from bayes_mnar.errors import DataError, merge_outcome_notes, run_for_each_outcome, warn
from bayes_mnar.frames import fill_missing_covariates, require_columns
from bayes_mnar.hypothesis_tests.methods import make_test, sample_of
from bayes_mnar.notes import Kind, Note, as_note
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.links import LINKS

PLAINLY = 0.01
_FEWEST = 5


def dependence(
    study: Study, among: Flags, event: Flags, offset: Floats | None = None
) -> float | None:
    """The p-value of `event` against the covariates, `among` some units; None if they are few.

    Squares are included, because a follow-up may favour both ends of a covariate.
    """
    happened = event[among].astype(float)
    events = min(happened.sum(), (1 - happened).sum())
    if events < _FEWEST:
        return None
    linear = np.vstack([study.units.w[:, among], study.units.x[:, among]])
    numeric = fill_missing_covariates(study.frame.select_dtypes("number"))[among].to_numpy().T
    squares = (numeric - numeric.mean(axis=1, keepdims=True)) ** 2
    shift = None if offset is None else offset[among]
    null, terms = np.ones((1, len(happened))), np.vstack([linear, squares])
    test = make_test(
        sample_of(study, among, null, terms, response=event, offset=shift, link=LINKS["logit"])
    )
    freedom = (
        np.inf if study.survey_design is None else study.survey_design.degrees_of_freedom(among)
    )
    return test.pvalue if test.df <= min(events, freedom / 2) else None


def too_few(question: str, kind: Kind = Kind.GUARD_NOT_RUN) -> Note:
    """The note of a check that `dependence` could not make."""
    return Note(f"There are too few such units to check {question}.", kind)


def answer_notes(
    studies: Sequence[Study], values: Floats, contacted: Flags, pending: Flags
) -> tuple[Note, ...]:
    """The guards on each outcome's recovered `values`, and on which contacts gave one."""
    by_name = {s.model.outcome: (s, own) for s, own in zip(studies, values, strict=True)}
    of_pattern: dict[bytes, tuple[str, ...]] = {}
    splines: Splines = {}

    def notes(name: str) -> list[str]:
        study, own = by_name[name]
        asked, gave = contacted & study.missing & ~pending, ~np.isnan(own)
        if not gave.any():
            text = f"No value of {study.column!r} was recovered, so it has no test and no estimate."
            return [warn(text)] if not np.isnan(values).all() else []
        if (pattern := np.packbits([asked, gave]).tobytes()) in of_pattern:
            of_answering = [warn(n) if as_note(n).severity else n for n in of_pattern[pattern]]
        else:
            of_answering = list(of_pattern.setdefault(pattern, answering_notes(study, asked, gave)))
        return [*value_notes(study, own, study.ids.text, len(studies), splines), *of_answering]

    return merge_outcome_notes(run_for_each_outcome(by_name, notes))


def answering_notes(study: Study, approached: Flags, recovered: Flags) -> tuple[str, ...]:
    """What is assumed of those who did not answer, and whether the covariates tell who they are."""
    if not (silent := int(approached.sum() - recovered.sum())):
        return ()
    text = (
        f"{silent:,} of the {approached.sum():,} units approached did not answer. The test and the "
        "estimates assume that answering does not depend on the outcome, given the covariates. "
        "Their tipping points, from tipping_point() or in the report, show how much dependence "
        "would matter. bounds() makes no such assumption."
    )
    stated, pvalue = [warn(text, kind=Kind.ANSWERING)], dependence(study, approached, recovered)
    if not study.model.g.is_logit:
        stated.append(Note("The test takes c2 from the share really recovered.", Kind.TEST_ONLY))
    if pvalue is None:
        return *stated, too_few("whether answering depends on the covariates", Kind.ANSWERING)
    if pvalue >= 0.05:
        found = f"Answering shows no dependence on the covariates ({state_pvalue(pvalue)})."
        return *stated, Note(found, Kind.ANSWERING)
    found = (
        f"Answering depends on the covariates ({state_pvalue(pvalue)}). The test and the estimates allow "
        "for that by one logistic regression on the model's terms. If the dependence may be "
        "curved, repeat the test with more flexible terms in missingness=."
    )
    return *stated, warn(found, kind=Kind.ANSWERING)


def silent_groups(frame: pd.DataFrame, approached: Flags, recovered: Flags) -> dict[str, Flags]:
    """The levels of categorical and two-valued columns whose contacts plainly do not answer.

    Nobody in such a group answered, and at the others' rate that is too rare to be chance.
    """
    groups: dict[str, Flags] = {}
    if (approached == recovered).all():
        return groups
    for name, column in frame.items():
        if not isinstance(column.dtype, pd.CategoricalDtype) and (
            column.head(99).nunique() > 2 or column.nunique() > 2
        ):
            continue
        counts = pd.Series(recovered[approached]).groupby(column.to_numpy()[approached])
        for level, size in counts.size()[counts.sum() == 0].items():
            rate = recovered.sum() / (approached.sum() - size + 1)
            if counts.ngroups * (1 - rate) ** size < PLAINLY:
                shown = f"{level:g}" if isinstance(level, float) else level
                groups[f"{name} = {shown}"] = (column == level).to_numpy()
    return groups


_FORMS = "Give unreachable= as a yes-or-no column of the data, as its name, or as a list of ids."


def unreachable_units(given: Any, data: pd.DataFrame, ids: Ids, study: Study) -> Flags:
    """Which of the study's units `given` marks: a column, its name, or a list of ids."""
    lost = np.zeros(len(study), dtype=bool)
    if given is None:
        return lost
    if isinstance(given, str):
        require_columns(data, [given])
        return _marked(data[given], study)
    if not pd.api.types.is_list_like(given) or isinstance(given, pd.DataFrame | dict):
        raise DataError(_FORMS)
    listed = pd.Series(list(given), dtype=object, name="unreachable")
    if len(listed) == len(data):  # As ids, these would leave nobody.
        if isinstance(given, pd.Series) and not given.index.equals(data.index):
            raise DataError(f"unreachable= does not have the data's index. {_FORMS}")
        return _marked(listed.set_axis(data.index), study)
    repeats_marks = listed.duplicated().any() and listed.dropna().isin([0, 1, "0", "1"]).all()
    if repeats_marks or listed.map(pd.api.types.is_bool).any():
        raise DataError(
            f"unreachable= has {len(listed):,} yes-or-no marks for {len(data):,} rows. {_FORMS}"
        )
    if len(listed):
        lost[ids.find(listed, "unreachable=")[0]] = True
    return lost


def _marked(column: pd.Series, study: Study) -> Flags:
    return columns.flags(column.take(study.positions), blank_is_no=~study.sample.contactable)


def unreachable_notes(study: Study, chance: Floats, lost: Flags) -> list[str]:
    """How the test treats these units, and a warning if that can raise a false alarm."""
    if not lost.any():
        return []
    if (lost & ~(missing := study.sample.contactable)).any():
        stated = (
            f"Marked unreachable: {np.sum(lost & missing):,} of the missing units and "
            f"{np.sum(lost & ~missing):,} of the respondents. All are left out of the test, "
            "which speaks of reachable units only. That assumes that the mark was set without "
            "regard to who answered."
        )
        return [stated, *reachable_fit_notes(study, lost)]
    stated = (
        f"Marked unreachable, and not drawn: {lost.sum():,} of the missing units. The test counts "
        "them like contacts who do not answer: it assumes that being unreachable does not depend "
        "on the outcome, given the covariates."
    )
    stated, pvalue = (
        Note(stated, Kind.TEST_ONLY),
        dependence(study, study.sample.contactable & (chance > 0), lost),
    )
    if pvalue is None:
        return [stated, too_few("whether being unreachable depends on the covariates")]
    if pvalue >= LEVEL:
        return [stated]
    return [
        stated,
        warn(
            f"Invalid scheme: being unreachable depends on the covariates ({state_pvalue(pvalue)}), "
            "which can raise a false alarm. Mark the respondents who would have been unreachable "
            "too, or use a region that leaves such units out.",
            kind=Kind.INVALID_SCHEME,
        ),
    ]


def reachable_fit_notes(study: Study, lost: Flags) -> list[str]:
    """With respondents marked too, the test compares reachable units, so w has to fit those."""
    if not (lost & ~study.sample.contactable).any():
        return []
    fit = lack_of_fit(study, among=~lost)
    if fit.pvalue >= LEVEL:
        return fit.notes
    mended = study.model.with_terms(*fit.proposed).missingness
    return [
        warn(
            f"Lack of fit: the missingness model does not fit the reachable units' covariates "
            f"({state_pvalue(fit.pvalue)}), which can raise a false alarm. The usual cause is a mark "
            "that is set for missing units and seldom for respondents. Mark both alike, or use a "
            "region that leaves such units out."
            + (f" Failing that, use missingness={mended!r}." if fit.proposed else ""),
            kind=Kind.LACK_OF_FIT,
        )
    ]
