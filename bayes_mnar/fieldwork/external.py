"""A follow-up that was done without a plan of ours, read from columns that describe it."""

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.checks.answering import PLAINLY, answering_notes, dependence, too_few
from bayes_mnar.checks.guards import guard_notes
from bayes_mnar.checks.recovered_values import value_notes
from bayes_mnar.data import columns
from bayes_mnar.data.study import Study, read_study
from bayes_mnar.errors import DataError, DesignError, listing, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.frames import as_pandas, require_columns
from bayes_mnar.inference.methods import make_test, sample_of
from bayes_mnar.model.region import Region
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.notes import Kind
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.workers import resolve_seed, stream

_RESPONDENTS = (
    "A respondent needs the chance of being approached that it would have had if it had been "
    "missing, by the same rule as the missing units. That is not its inclusion probability of 1."
)


def external_follow_up(
    model: SelectionModel,
    data: pd.DataFrame,
    *,
    answered: str,
    approached: str,
    recovered: str | None = None,
    region: Region | None = None,
    probability: str | None = None,
    id: str | None = None,
    seed: int | None = None,
    drop_incomplete: bool = False,
) -> FollowUp:
    """Read a two-stage study that was done without a plan.

    Parameters
    ----------
    model : SelectionModel
        The outcome, its covariates and any survey design.
    data : pandas.DataFrame
        Every unit, with the outcomes from both stages in one column.
    answered, approached : str
        Columns of yes and no: who answered at first, and who was then followed up.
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
    outcome = require_model(model).outcome
    marks = [name for name in (answered, approached, recovered, probability) if name is not None]
    require_columns(data := as_pandas(data), [outcome, *marks])
    known, first = ~columns.blanks(data[outcome]), columns.flags(data[answered])
    # A blank is allowed only where the earlier steps leave no doubt.
    asked = columns.flags(data[approached], blank_is_no=first)
    gave = asked & known if recovered is None else columns.flags(data[recovered], ~asked)
    for bad, fault in (
        (first & ~known, f"answered at first ({answered!r}) but have no outcome"),
        (first & asked, f"answered at first ({answered!r}) and were also approached"),
        (gave & ~asked, f"were recovered ({recovered!r}) but not approached ({approached!r})"),
        (gave & ~known, f"were recovered ({recovered!r}) but have no outcome"),
    ):
        if bad.any():
            skipped = " A unit that skipped this question counts as not having answered."
            raise DataError(
                f"{bad.sum():,} rows {fault}: {listing(data.index[bad])}. Correct those rows, or "
                f"check that the columns are the ones meant.{skipped * ('no outcome' in fault)}"
            )
    stage_one = data.copy(deep=False)
    stage_one[outcome] = data[outcome].where(first)
    study = read_study(model, stage_one, drop_incomplete, named=True, id=id)
    ids, rows = study.ids, study.positions
    stray, asked = (known & ~first & ~gave)[rows], asked[rows]
    chance = _chance(study, data, region, probability)
    if (asked & (chance == 0)).any():
        raise DesignError(
            f"The units {listing(ids.text[asked & (chance == 0)])} were approached, but the "
            "declared design gives them no chance. Declare the design that was really used."
        )
    notes = [*study.notes, *guard_notes(study)]
    if stray.any():
        notes.append(
            warn(
                f"{stray.sum():,} units have an outcome although they neither answered at first "
                f"nor were recovered: {listing(ids.text[stray])}. They were not drawn by the "
                "design, so they count as missing and are not in the augmented sample."
            )
        )
    values, of_values = study.read_recovered(data[outcome].where(gave).take(rows))
    notes += [
        *of_values,
        *_design_notes(study, chance, asked),
        *value_notes(study, values, ids.text),
    ]
    notes += _chance_notes(study, chance) if probability else []
    notes += answering_notes(study, asked, ~np.isnan(values))
    order = np.zeros(0, dtype=np.int64)
    if not model.g.is_logit:
        seed = resolve_seed(seed)
        order = stream(seed, "respondents").permutation(np.flatnonzero(~study.missing))
        notes.append(f"The c2 subsample of respondents was drawn with seed {seed}.")
    rule = f"chances in {probability!r}" if probability else str(region or Region({}))
    return FollowUp(
        study, chance, asked, values, order, rule, tuple(notes),
        np.zeros(len(study), dtype=bool), seed, data=data.take(rows),
    )  # fmt: skip


def _chance(study: Study, data: pd.DataFrame, region: Region | None, column: str | None) -> Floats:
    if column is None:
        if not isinstance(region, Region | None):
            raise DesignError("region must be a Region, such as Region({'x': (None, 4.5)}).")
        region = region or Region({})
        region.check(study.frame)
        return region.contains(study.frame).astype(float)
    if region is not None or not study.model.g.is_logit:
        raise DesignError("`probability` needs the logit link, and takes the place of `region`.")
    chance = columns.numbers(data[column])[study.positions]
    bad = ~((chance >= 0) & (chance <= 1))
    if bad.any():
        raise DataError(
            f"{column!r} is not a probability in rows {listing(study.labels[bad])}. {_RESPONDENTS}"
        )
    theirs = np.unique(chance[~study.missing])
    if len(theirs) == 1 and np.mean(chance[study.missing] != theirs[0]) > 0.1:
        raise DataError(
            f"{column!r} is {theirs[0]:g} for every respondent, but not for the missing units. "
            f"{_RESPONDENTS}"
        )
    return chance


def _chance_notes(study: Study, chance: Floats) -> list[str]:
    """Warn if the chances tell missing units from respondents, which an offset must not do."""
    terms = np.vstack([chance, chance > 0])
    test = make_test(sample_of(study, slice(None), study.units.w, terms))
    if not test.df or test.pvalue >= PLAINLY:
        return []
    return [
        warn(
            f"Invalid scheme: the declared probabilities tell who is missing beyond what w does "
            f"(p = {test.pvalue:.2g}), which can raise a false alarm. Add the covariates that they "
            f"depend on to `missingness`, and check the respondents' values. {_RESPONDENTS}",
            kind=Kind.INVALID_SCHEME,
        )
    ]


def _design_notes(study: Study, chance: Floats, asked: Flags) -> list[str]:
    """Warn if the units approached are not the random sample that was declared."""
    graded = len(np.unique(chance[chance > 0])) > 1
    offset = special.logit(np.clip(chance, 1e-9, 1 - 1e-9)) if graded else None
    pvalue = dependence(study, study.missing & (chance > 0), asked, offset)
    if pvalue is None and not asked[study.missing & (chance > 0)].all():
        return [too_few("that the units approached are the random sample that was declared")]
    if pvalue is None or pvalue >= PLAINLY:
        return []
    return [
        warn(
            f"Invalid scheme: who was approached depends on the covariates beyond the declared "
            f"design (p = {pvalue:.2g}). That is the paper's invalid scheme, which raises false "
            "alarms far more often than the test's level, and can bias the estimates. Rely on "
            "neither until you have given the `region` or the `probability` that was really used.",
            kind=Kind.INVALID_SCHEME,
        )
    ]
