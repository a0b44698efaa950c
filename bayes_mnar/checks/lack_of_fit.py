"""The test for lack of fit in the covariate terms of the missingness model, on stage-one data.

Under MAR these terms, called w, must describe Pr(M = 1 | x). The test for MNAR can mistake any
omitted term for MNAR. Blocks of further terms (see `checks.candidate_terms`) are tested with
Bonferroni's correction, and the best is added until none is needed. Each test is a likelihood ratio
test, or under a survey design the design-based score test.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.checks.candidate_terms import MAX_ROWS, Block, BlockKind, build_candidates
from bayes_mnar.data.study import Study
from bayes_mnar.errors import FitError, LimitError, format_list, warn
from bayes_mnar.hypothesis_tests.constrained_fit import TOLERANCE
from bayes_mnar.hypothesis_tests.methods import build_binary_sample, make_test
from bayes_mnar.model.whitening import compute_weighted_whitener, find_independent_terms
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.binary_regression import BinaryData, BinaryFit, fit_binary
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.workers import run_tasks

LACK_OF_FIT_LEVEL = 0.05
"""The level of the test for lack of fit."""

_MAX_ROUNDS = 8
"""Each round of the forward selection adds one block of terms."""
_EVENTS_PER_TERM = 5
"""A block is tested only if there are this many missing units, and respondents, for each column."""
_NEGLIGIBLE_LENGTH = 1e-10
"""A term of length 1 lies in the span of other terms if its residual is no longer than this."""
_MIN_SIZE_FOR_THREADS = 20_000
"""The blocks are tested in parallel if the matrix w has more cells than this."""
_SPLINE_OPTIONS = ("", ", df=7", ", df=10")
"""The splines that are proposed in turn, from the coarsest to the finest."""


@dataclass(frozen=True, eq=False)
class LackOfFit:
    """The result of the test for lack of fit, with the terms that would remove it."""

    table: pd.DataFrame
    """For each block of terms, the test of adding it to the model as it was given."""
    pvalue: float
    """The smallest of those p-values after Bonferroni's correction, or 1 if there is none."""
    proposed: tuple[str, ...]
    """The terms to add to the missingness model."""
    untested: dict[str, str]
    """The blocks of terms that could not be tested, each with the reason."""
    recheck: "LackOfFit | None" = None
    """The test of the model with the proposed terms, if it found nothing more to add."""

    @property
    def notes(self) -> list[str]:
        """A note on the blocks that were not tested. If none was, it is issued as a warning."""
        if not self.untested:
            return []
        reasons = "; ".join(dict.fromkeys(self.untested.values()))
        if self.table.empty:
            text = (
                f"The missingness model could not be checked: {reasons}. If it does not fit the "
                "covariates, the test can give a false alarm."
            )
            return [warn(text, kind=Kind.GUARD_NOT_RUN)]
        left_out = format_list(self.untested, 3)
        text = f"The check of the missingness model did not test {left_out}: {reasons}."
        return [Note(text, Kind.TEST_ONLY)]


class _BlockTest(NamedTuple):
    """The test of adding one block of terms to w."""

    statistic: float
    df: int
    pvalue: float


class _MaxDegrees(NamedTuple):
    """The most degrees of freedom that a block may have, for each of two reasons."""

    by_events: float
    """What the numbers of missing units and of respondents allow."""
    by_clusters: float
    """Half of the survey design's degrees of freedom, or infinity without a survey."""


class _Round(NamedTuple):
    """One round of the forward selection, which tests each remaining block against the same w."""

    table: pd.DataFrame
    significant_blocks: list[Block]
    """Those with a corrected p-value below the level, with the smallest p-value first."""
    untested: dict[str, str]
    """By label, the reason why a block could not be tested."""


class _Extension(NamedTuple):
    """The terms that have been added to the missingness model, and its design matrix with them."""

    terms: list[str]
    w: Floats


def find_lack_of_fit(study: Study, among: Flags | None = None) -> LackOfFit:
    """Test the covariate terms w of the missingness model, and select terms to add to them.

    The p-value is that of the first round, which tests the model as it was given. The further
    rounds of forward selection only choose the terms to propose. At most `MAX_ROWS` rows are used,
    and only those `among` some units if that is given.
    """
    rows = study.covariates.select_subset(MAX_ROWS)
    if among is not None:
        rows = rows[among[rows]]
    frame = study.frame.take(rows)
    max_df = _find_max_degrees(study, rows)
    candidates, untested = build_candidates(study, frame)

    extension = _Extension(terms=[], w=study.units.w[:, rows])
    rounds: list[_Round] = []
    recheck = None
    for _ in range(_MAX_ROUNDS):
        latest = _test_blocks(study, rows, extension.w, candidates, max_df)
        if not rounds:
            untested |= latest.untested
        rounds.append(latest)
        if not latest.significant_blocks:
            recheck = LackOfFit(latest.table, _find_smallest_pvalue(latest.table), (), untested)
            break
        wider = _add_best_block(study, frame, extension, latest.significant_blocks, candidates)
        if wider is None:
            break
        extension = wider

    table = rounds[0].table
    return LackOfFit(table, _find_smallest_pvalue(table), tuple(extension.terms), untested, recheck)


def build_extended_w(study: Study, terms: Sequence[str], frame: pd.DataFrame) -> Floats | None:
    """Build the design matrix w of the missingness model with further `terms`.

    It has the shape (columns, rows of `frame`). The result is None if the model cannot take the
    terms, because they make too many columns or collinear ones.
    """
    try:
        extended_terms = study.terms.with_model(study.model.with_terms(*terms))
    except LimitError:
        return None

    def build_w(covariates: pd.DataFrame) -> Floats:
        any_outcome = np.full(len(covariates), extended_terms.centre)
        w, _ = extended_terms.compute_w_and_z(covariates, any_outcome)
        return w

    sampled_rows = study.covariates.select_points(MAX_ROWS)
    sampled_w = build_w(sampled_rows)
    if not find_independent_terms(sampled_w).all():
        return None
    return sampled_w if frame.index.equals(sampled_rows.index) else build_w(frame)


def _find_max_degrees(study: Study, rows: Integers) -> _MaxDegrees:
    """Return how many degrees of freedom a test on these rows can support."""
    n_missing = int(study.missing[rows].sum())
    n_events = min(n_missing, len(rows) - n_missing)
    survey = study.survey_design
    survey_df = np.inf if survey is None else survey.count_degrees_of_freedom(rows)
    return _MaxDegrees(by_events=n_events / _EVENTS_PER_TERM, by_clusters=survey_df / 2)


def _test_blocks(
    study: Study,
    rows: Integers,
    w: Floats,
    candidates: dict[Block, list[Floats]],
    max_df: _MaxDegrees,
) -> _Round:
    """Test each block of `candidates` as an addition to w, and rank the significant ones."""
    null_model = _NullModel(study, rows, w, max_df)
    workers = None if w.size > _MIN_SIZE_FOR_THREADS else 1
    results = run_tasks(null_model.test_block, candidates.values(), workers=workers)
    tests = {}
    untested = {}
    for block, result in zip(candidates, results, strict=True):
        if isinstance(result, _BlockTest):
            tests[block] = result
        elif isinstance(result, str):
            untested[block.label] = result
    table = _tabulate_tests(tests)

    # Of two blocks with the same p-value, the one with fewer degrees of freedom ranks higher.
    evidence = -np.log(table["p"].to_numpy() + 1e-300) - 1e-9 * table["df"].to_numpy()
    strongest_first = np.argsort(evidence)[::-1]
    is_significant = table["corrected p"].to_numpy() < LACK_OF_FIT_LEVEL
    blocks = list(tests)
    return _Round(table, [blocks[i] for i in strongest_first if is_significant[i]], untested)


def _tabulate_tests(tests: dict[Block, _BlockTest]) -> pd.DataFrame:
    """Return a row for each block's test, with its p-value after Bonferroni's correction.

    Interactions are many, so they share only half of the level among themselves. The other blocks
    share the other half.
    """
    index = pd.Index([block.label for block in tests], name="terms added to w")
    table = pd.DataFrame(list(tests.values()), index, ["statistic", "df", "p"], dtype=float)
    is_interaction = np.array([block.kind is BlockKind.INTERACTION for block in tests], dtype=bool)
    family_size = np.where(is_interaction, is_interaction.sum(), (~is_interaction).sum())
    n_families = len(set(is_interaction))
    corrected = np.minimum(table["p"] * (family_size * n_families), 1)
    return table.astype({"df": int}).assign(**{"corrected p": corrected})


def _find_smallest_pvalue(table: pd.DataFrame) -> float:
    return float(np.min(table["corrected p"].to_numpy(), initial=1))


def _add_best_block(
    study: Study,
    frame: pd.DataFrame,
    current: _Extension,
    blocks: list[Block],
    candidates: dict[Block, list[Floats]],
) -> _Extension | None:
    """Extend the missingness model by the first of `blocks` that it can take, or return None.

    A block that has been tried is removed from `candidates`. A broken line stays for as long as
    a finer spline can be proposed in its place.
    """
    for block in blocks:
        terms = _propose_spline(current.terms, block)
        if terms is None:
            matrices = candidates.pop(block)
            terms = [*current.terms, *_list_new_terms(block, matrices, current.w)]
        w = build_extended_w(study, terms, frame)
        if w is not None:
            return _Extension(terms, w)
    return None


def _propose_spline(proposed: list[str], block: Block) -> list[str] | None:
    """Return the `proposed` terms with a spline in place of a block that is a broken line.

    The spline is one step finer than any that was proposed before. It replaces that one, and any
    cubic in the same covariate. The result is None for other blocks, and after the finest spline.
    """
    if not block.spline_argument:
        return None
    splines = [f"spline({block.spline_argument}{option})" for option in _SPLINE_OPTIONS]
    if splines[-1] in proposed:
        return None
    next_spline = splines[0]
    for coarser, finer in pairwise(splines):
        if coarser in proposed:
            next_spline = finer
    replaced = (*splines, *block.cubic_terms)
    return [*(term for term in proposed if term not in replaced), next_spline]


def _list_new_terms(block: Block, matrices: list[Floats], w: Floats) -> list[str]:
    """Return the terms of a block that are not spanned by w and the block's earlier terms."""
    new_terms = []
    for term, matrix in zip(block.terms, matrices, strict=True):
        stacked = np.vstack([w, matrix])
        is_independent = find_independent_terms(stacked)
        if is_independent[len(w) :].any():
            new_terms.append(term)
            w = stacked[is_independent]
    return new_terms


class _NullModel:
    """The regression of being missing on w alone, against which a round tests every block."""

    def __init__(self, study: Study, rows: Integers, w: Floats, max_df: _MaxDegrees) -> None:
        no_terms = w[:0]
        self._sample = build_binary_sample(study, rows, w, no_terms)
        self._max_df = max_df
        self._whitened_w = compute_weighted_whitener(w, np.ones(len(rows))) @ w
        zeros = np.zeros(len(self._whitened_w))
        self._null_fit = self._fit(self._whitened_w, zeros)
        # A separated fit is so far out that the information there would hide terms.
        self._start = zeros if self._null_fit.is_separated.any() else self._null_fit.coefficients

    def test_block(self, matrices: list[Floats]) -> _BlockTest | str | None:
        """Test whether a block's design `matrices` improve the fit of w.

        The result is the test, or the reason why it cannot be made, or None if w spans the block.
        """
        block_terms = np.vstack(matrices)
        residuals = self._project_out_w(block_terms)
        is_new = np.linalg.norm(residuals, axis=1) > _NEGLIGIBLE_LENGTH
        z = _whiten_span(residuals[is_new])
        df = len(z)
        if df > self._max_df.by_events:
            return "too few units are missing, or too few respond"
        if df > self._max_df.by_clusters:
            return "the survey has too few clusters"
        if not df:
            return None

        if self._sample.survey_design is None:
            full_fit = self._fit(np.vstack([self._whitened_w, z]), np.pad(self._start, (0, df)))
            if full_fit.converged and self._null_fit.converged:
                statistic = max(2 * (full_fit.log_likelihood - self._null_fit.log_likelihood), 0.0)
                return _BlockTest(statistic, df, float(special.chdtrc(df, statistic)))

        # Under a survey this is the score test. Otherwise the fits above did not converge, and it
        # is the likelihood ratio test, which allows for separation.
        if df < len(block_terms):
            # The test would drop the redundant terms too, but by a slower factorisation with w.
            new_terms = block_terms[is_new][find_independent_terms(residuals[is_new])]
            block_terms = new_terms if len(new_terms) == df else block_terms
        test = make_test(self._sample._replace(z=block_terms))
        try:
            return _BlockTest(test.statistic, test.df, test.pvalue) if test.df else None
        except FitError:
            return "a fit did not converge"

    def _fit(self, terms: Floats, start: Floats) -> BinaryFit:
        sample = self._sample
        missing = sample.response
        data = BinaryData(sample.link.code, terms, missing, 1 - missing, sample.offset)
        return fit_binary(data, start, TOLERANCE)

    def _project_out_w(self, z: Floats) -> Floats:
        """Scale each of the terms `z` to length 1, and return its residuals on w."""
        n_units = z.shape[1]
        lengths = np.linalg.norm(z, axis=1, keepdims=True)
        residuals = z / np.maximum(lengths, 1e-300)
        for _ in range(2):  # The second pass removes the rounding error of the first.
            residuals -= residuals @ self._whitened_w.T / n_units @ self._whitened_w
        return residuals


def _whiten_span(terms: Floats) -> Floats:
    """Return whitened, independent terms that span the same space as `terms`."""
    directions, singular_values, _ = np.linalg.svd(terms.T, full_matrices=False)
    return directions.T[singular_values > _NEGLIGIBLE_LENGTH] * np.sqrt(terms.shape[1])
