"""Looking for what w lacks, in stage-one data: under MAR, w must describe Pr(M = 1 | x).

Whatever it misses, the test can take for MNAR. Blocks of extra terms are tested with
Bonferroni's correction, and the best is added until none is needed. The test is the likelihood
ratio, or under a survey the design-based score test.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar import limits
from bayes_mnar.data.study import Study
from bayes_mnar.errors import FitError, LimitError, format_list, warn
from bayes_mnar.frames import fill_missing_covariates
from bayes_mnar.hypothesis_tests.likelihood_ratio import TOLERANCE
from bayes_mnar.hypothesis_tests.methods import make_test, sample_of
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.basis import Basis, independent_rows, spanning
from bayes_mnar.names import quote_column
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.binary_regression import BinaryData, fit_binary
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.workers import run_tasks

LEVEL = 0.05
MOST_ROWS = 20_000
_MOST_ROUNDS = 8
_MOST_PAIRS = 45
_EVENTS_PER_TERM = 5
_SPANNED = 1e-10


@dataclass(frozen=True)
class Block:
    """Terms that are tested, and proposed, together."""

    kind: str
    terms: tuple[str, ...]
    base: str = ""
    """For a broken line, the covariate as a spline takes it."""
    cubic: tuple[str, ...] = ()
    """For a broken line, the powers that a spline replaces."""

    @property
    def label(self) -> str:
        """The terms as a formula has them."""
        return " + ".join(self.terms)


@dataclass(frozen=True, eq=False)
class LackOfFit:
    """The first round's tests, the corrected p-value, and the terms that mend w."""

    table: pd.DataFrame
    pvalue: float
    proposed: tuple[str, ...]
    untested: dict[str, str]
    """The blocks of terms that could not be tested, each with the reason."""
    after: "LackOfFit | None" = None
    """The check of the mended w, if the last round found nothing more to add."""

    @property
    def notes(self) -> list[str]:
        """What the check could not do. It is a warning if that leaves w unchecked."""
        if not self.untested:
            return []
        reasons = "; ".join(dict.fromkeys(self.untested.values()))
        if self.table.empty:
            text = (
                f"The missingness model could not be checked: {reasons}. If it does not fit the "
                "covariates, the test can raise a false alarm."
            )
            return [warn(text, kind=Kind.GUARD_NOT_RUN)]
        left_out = format_list(self.untested, 3)
        text = f"The check of the missingness model did not try {left_out}: {reasons}."
        return [Note(text, Kind.TEST_ONLY)]


def lack_of_fit(study: Study, among: Flags | None = None) -> LackOfFit:
    """Test the study's w, on at most `MOST_ROWS` rows, and only `among` some if given."""
    rows = study.covariates.subset(MOST_ROWS)
    rows = rows if among is None else rows[among[rows]]
    frame, missing = study.frame.take(rows), study.missing[rows].astype(float)
    room = min(missing.sum(), (1 - missing).sum()) / _EVENTS_PER_TERM
    freedom = (
        np.inf if study.survey_design is None else study.survey_design.degrees_of_freedom(rows)
    )
    blocks, untested = _candidates(study, frame)
    w, first = study.units.w[:, rows], None
    proposed: list[str] = []
    after = None
    for _ in range(_MOST_ROUNDS):
        trial = partial(_Null(study, rows, w).tried, room, freedom)
        workers = None if w.size > 20_000 else 1
        found = dict(zip(blocks, run_tasks(trial, blocks.values(), workers=workers), strict=True))
        tests = {block: test for block, test in found.items() if isinstance(test, tuple)}
        failed = {block.label: why for block, why in found.items() if isinstance(why, str)}
        untested |= failed if first is None else {}
        table = _table(tests)
        first = table if first is None else first
        ranked = np.argsort(-np.log(table["p"].to_numpy() + 1e-300) - 1e-9 * table["df"].to_numpy())
        needed = [list(tests)[i] for i in ranked[::-1] if table["corrected p"].iloc[i] < LEVEL]
        for block in needed:
            terms = _with_spline(proposed, block)
            if terms is None:
                terms = [*proposed, *_new_terms(block, blocks.pop(block), w)]
            if (wider := mended_w(study, terms, frame)) is not None:
                proposed, w = terms, wider
                break
        else:
            after = None if needed else LackOfFit(table, _pvalue(table), (), untested)
            break
    assert first is not None
    return LackOfFit(first, _pvalue(first), tuple(proposed), untested, after)


def _pvalue(table: pd.DataFrame) -> float:
    return float(np.min(table["corrected p"].to_numpy(), initial=1))


class _Null:
    """The fit of w alone, which serves every block of one round."""

    def __init__(self, study: Study, rows: Integers, w: Floats) -> None:
        self._sample = sample_of(study, rows, w, w[:0])
        self._white = spanning(w, np.ones(len(rows))) @ w
        start = np.zeros(len(self._white))
        point, self._value, *_, separated, self._converged = self._fit(self._white, start)
        # A separated fit is so far out that the information there would hide terms.
        self._start = start if separated.any() else point

    def _fit(self, terms: Floats, start: Floats) -> tuple[Any, ...]:
        link, _, _, missing, offset, *_ = self._sample
        return fit_binary(
            BinaryData(link.code, terms, missing, 1 - missing, offset), start, TOLERANCE
        )

    def _beyond(self, z: Floats) -> Floats:
        """Whitened terms for what `z` adds to w."""
        z = z / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1e-300)
        for _ in range(2):
            z -= z @ self._white.T / z.shape[1] @ self._white
        axes, sizes, _ = np.linalg.svd(z[np.linalg.norm(z, axis=1) > _SPANNED].T, False)
        return axes.T[sizes > _SPANNED] * np.sqrt(z.shape[1])

    def tried(
        self, room: float, freedom: float, parts: list[Floats]
    ) -> tuple[float, int, float] | str | None:
        """A block's statistic, df and p-value; or why it has none; or None if w spans it."""
        z = self._beyond(np.vstack(parts))
        if (df := len(z)) > room:
            return "too few units are missing, or too few respond"
        if df > freedom / 2:
            return "the survey has too few clusters"
        if not df:
            return None
        if self._sample.survey_design is None:
            _, value, *_, converged = self._fit(
                np.vstack([self._white, z]), np.pad(self._start, (0, df))
            )
            if converged and self._converged:
                statistic = max(2 * (value - self._value), 0.0)
                return statistic, df, float(special.chdtrc(df, statistic))
        test = make_test(self._sample._replace(z=np.vstack(parts)))
        try:
            return (test.statistic, test.df, test.pvalue) if test.df else None
        except FitError:
            return "a fit did not converge"


def _candidates(
    study: Study, frame: pd.DataFrame
) -> tuple[dict[Block, list[Floats]], dict[str, str]]:
    """The columns of each block's terms, and why any other block has none."""
    blocks, untested, pairs = {}, {}, 0
    columns = cache(lambda term: _columns(term, frame))
    for block in _blocks(study):
        pairs += block.kind == "interaction"
        if pairs > _MOST_PAIRS:
            untested[block.label] = f"only {_MOST_PAIRS} interactions are tried"
            continue
        try:
            if block.kind == "interaction":
                first, second = map(columns, block.terms[:2])
                parts = [first.values, second.values, first.times(second)]
            else:
                parts = [columns(term).values for term in block.terms]
            blocks[block] = parts
        except LimitError:
            untested[block.label] = "the categories have too many levels"
    return blocks, untested


def _table(tests: dict[Block, tuple[float, int, float]]) -> pd.DataFrame:
    index = pd.Index([block.label for block in tests], name="terms added to w")
    table = pd.DataFrame(list(tests.values()), index, ["statistic", "df", "p"], dtype=float)
    # Interactions are many, so they share only half of the level among themselves.
    paired = np.array([block.kind == "interaction" for block in tests], dtype=bool)
    sizes = np.where(paired, paired.sum(), (~paired).sum()) * len(set(paired))
    return table.astype({"df": int}).assign(**{"corrected p": np.minimum(table["p"] * sizes, 1)})


def _blocks(study: Study) -> list[Block]:
    model, frame = study.model, study.frame
    in_w = [term for term in model.mechanism_terms if not model.holds_outcome(term)]
    omitted = [formulas.source(term) for term in model.regression_terms if term not in in_w]
    # A covariate is tried on the scale on which the model already uses it.
    bases: dict[str, str] = {}
    sample = fill_missing_covariates(study.covariates.points(MOST_ROWS))
    for term in [*in_w, *model.regression_terms]:
        factors = formulas.expressions(term)
        if len(factors) == len(term.factors) == 1 and len(factors[0].columns) == 1:
            name, text = factors[0].columns[0], formulas.source(term)
            values = _columns(text, sample).values
            if len(values) == 2 and len(np.unique(values[1])) == sample[name].nunique():
                bases.setdefault(name, text)
    for name in model.covariates:
        if name not in bases:
            bases[name] = (
                f"C({quote_column(name)})" if name in model.categorical else quote_column(name)
            )
    blocks = [Block("omitted", (text,)) for text in dict.fromkeys([*omitted, *bases.values()])]
    for name, text in bases.items():
        if not isinstance(frame[name].dtype, pd.CategoricalDtype) and frame[name].nunique() > 2:
            recorded = frame[name].notna().to_numpy()[sample.index]
            blocks += _curves(text, _columns(text, sample).values[-1, recorded])
    pairs = combinations(bases.values(), 2)
    return blocks + [Block("interaction", (a, b, f"{a}:{b}")) for a, b in pairs]


def _curves(text: str, values: Floats) -> list[Block]:
    """A cubic, and a broken line for the shapes that a cubic misses."""
    base = f"({text[1:-1]})" if text.startswith("{") else text
    digits = 2 - int(np.floor(np.log10(values.std() or 1)))

    def less(value: float) -> str:
        return f"{base} {'-+'[value < 0]} {abs(round(value, digits)):.12g}"

    middle = float(np.median(values))
    centred = f"({less(middle)})" if abs(middle) > 5 * values.std() else base
    knots = np.unique(np.quantile(values, [0.1, 0.35, 0.65, 0.9], method="nearest"))
    knots = knots[(knots > values.min()) & (knots < values.max())]
    powers = f"I({centred}**2)", f"I({centred}**3)"
    lines = (f"maximum({less(float(knot))}, 0)" for knot in knots)
    return [Block("curve", (text, *powers)), Block("curve", (text, *lines), base, powers)]


def _with_spline(proposed: list[str], block: Block) -> list[str] | None:
    """In place of a broken line: the terms with a spline, or a finer one, if there is one."""
    splines = [f"spline({block.base}{df})" for df in ("", ", df=7", ", df=10")]
    if not block.base or splines[-1] in proposed:
        return None
    finer = splines[max((at + 1 for at, s in enumerate(splines) if s in proposed), default=0)]
    return [*(term for term in proposed if term not in (*splines, *block.cubic)), finer]


class _Columns(NamedTuple):
    """The columns of an intercept and one term, and which of them only mark a gap."""

    values: Floats
    marks: Flags

    def times(self, other: "_Columns") -> Floats:
        """Columns that span the two terms' interaction."""
        left, right = self.values[~self.marks], other.values[~other.marks]
        limits.require_within(len(left) * len(right), limits.MAX_TERMS, "columns", "Merge levels.")
        return (left[1:, None] * right[1:]).reshape(-1, left.shape[1])


def _columns(term: str, frame: pd.DataFrame) -> _Columns:
    basis = Basis(formulas.parse(f"1 + {term}"), frame)
    return _Columns(basis(frame), np.array([not owner.factors for owner in basis.owners]))


def _new_terms(block: Block, parts: list[Floats], w: Floats) -> list[str]:
    """The terms of a block that w does not span yet."""
    terms: list[str] = []
    for term, part in zip(block.terms, parts, strict=True):
        both = np.vstack([w, part])
        kept = independent_rows(both)
        if kept[len(w) :].any():
            terms, w = [*terms, term], both[kept]
    return terms


def mended_w(study: Study, terms: Sequence[str], frame: pd.DataFrame) -> Floats | None:
    """w with further `terms` at these rows, or None if the mechanism cannot take them."""
    try:
        mended = study.terms.for_model(study.model.with_terms(*terms))
    except LimitError:
        return None

    def w_at(rows: pd.DataFrame) -> Floats:
        return mended.w_and_z(rows, np.full(len(rows), mended.centre))[0]

    everywhere = w_at(sample := study.covariates.points(MOST_ROWS))
    if not independent_rows(everywhere).all():
        return None
    return everywhere if frame.index.equals(sample.index) else w_at(frame)
