"""Whether being approached, being reachable or answering depends on the covariates."""

import numpy as np

from bayes_mnar.compiled import Flags, Floats
from bayes_mnar.data.study import Study
from bayes_mnar.errors import warn
from bayes_mnar.frames import filled
from bayes_mnar.inference.methods import make_test, sample_of
from bayes_mnar.model.links import LINKS
from bayes_mnar.notes import Kind, Note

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
    numeric = filled(study.frame.select_dtypes("number"))[among].to_numpy().T
    squares = (numeric - numeric.mean(axis=1, keepdims=True)) ** 2
    shift = None if offset is None else offset[among]
    null, terms = np.ones((1, len(happened))), np.vstack([linear, squares])
    test = make_test(
        sample_of(study, among, null, terms, response=event, offset=shift, link=LINKS["logit"])
    )
    freedom = np.inf if study.design is None else study.design.degrees_of_freedom(among)
    return test.pvalue if test.df <= min(events, freedom / 2) else None


def too_few(question: str, kind: Kind = Kind.GUARD_NOT_RUN) -> Note:
    """The note of a check that `dependence` could not make."""
    return Note(f"There are too few such units to check {question}.", kind)


def assumption_notes(approached: Flags, recovered: Flags) -> tuple[Note, ...]:
    """What is assumed of those who did not answer. A test and an estimate share the one warning."""
    silent = int(approached.sum() - recovered.sum())
    text = (
        f"{silent:,} of the {approached.sum():,} units approached did not answer. The test and the "
        "estimates assume that answering does not depend on the outcome, given the covariates. "
        "Their tipping points, from tipping_point() or in the report, show how much dependence "
        "would matter. `bounds` makes no such assumption."
    )
    return (warn(text, kind=Kind.ANSWERING),) if silent else ()


def answering_notes(study: Study, approached: Flags, recovered: Flags) -> tuple[str, ...]:
    """The assumption about those who did not answer, and its check."""
    if not (stated := assumption_notes(approached, recovered)):
        return ()
    logit, pvalue = study.model.g.is_logit, dependence(study, approached, recovered)
    if not logit:
        stated += (Note("The test takes c2 from the share really recovered.", Kind.ANSWERING),)
    if pvalue is None:
        return *stated, too_few("whether answering depends on the covariates", Kind.ANSWERING)
    if pvalue >= 0.05:
        found = f"Answering shows no dependence on the covariates (p = {pvalue:.2g})."
        return *stated, Note(found, Kind.ANSWERING)
    effect = (
        "The missingness model absorbs that only roughly. Repeat the test with more flexible terms "
        "in `missingness`, and see whether the conclusion holds."
        if logit
        else "One c2 cannot make up for that, so the p-value may be wrong. Repeat the test with "
        "the logit link or more flexible terms in `missingness`."
    )
    found = f"Answering depends on the covariates (p = {pvalue:.2g}). {effect}"
    return *stated, warn(found, kind=Kind.ANSWERING)
