"""The blocks of terms that the test for lack of fit tries to add to the missingness model.

They are the omitted covariates, two curves in each numeric covariate, and the interactions of
pairs of covariates. `checks.lack_of_fit` tests them.
"""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cache, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.data.study import Study
from bayes_mnar.errors import LimitError
from bayes_mnar.frames import fill_missing_covariates
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.basis import Basis
from bayes_mnar.names import quote_column
from bayes_mnar.numerics.compiled import Flags, Floats

MAX_ROWS = 20_000
"""The missingness model is checked on a random sample of at most this many rows."""

_MAX_INTERACTIONS = 45
_KNOT_QUANTILES = (0.1, 0.35, 0.65, 0.9)
_FAR_FROM_ZERO = 5
"""A covariate is centred in a cubic if its median is more standard deviations from 0 than this."""


class BlockKind(Enum):
    """What a block of terms would add to the missingness model."""

    OMITTED = auto()
    CURVE = auto()
    INTERACTION = auto()


@dataclass(frozen=True)
class Block:
    """Terms that are tested, and proposed, together."""

    kind: BlockKind
    terms: tuple[str, ...]
    """As a formula writes them. An interaction has its two main effects first."""
    spline_argument: str = ""
    """For a broken line only: the covariate, as the argument of the spline that replaces it."""
    cubic_terms: tuple[str, ...] = ()
    """For a broken line only: the powers of the covariate that the spline replaces."""

    @property
    def label(self) -> str:
        """The terms as a formula has them."""
        return " + ".join(self.terms)


class Candidates(NamedTuple):
    """The blocks that can be tested, and those that cannot."""

    matrices: dict[Block, list[Floats]]
    """For each block, a design matrix for each of its terms, of shape (columns, units)."""
    untested: dict[str, str]
    """By the label of each other block, the reason why it has no matrices."""


class _TermMatrix(NamedTuple):
    """The design matrix of an intercept and one term."""

    values: Floats
    """Of shape (columns, units). The intercept comes first."""
    is_missing_indicator: Flags
    """For each column, whether it only marks the missing values of a covariate."""


def build_candidates(study: Study, frame: pd.DataFrame) -> Candidates:
    """Build the design matrices of every block of terms, at the rows of covariates in `frame`."""
    matrices = {}
    untested = {}
    n_interactions = 0
    build_matrix = cache(partial(_build_term_matrix, frame=frame))
    for block in _list_blocks(study):
        is_interaction = block.kind is BlockKind.INTERACTION
        if is_interaction:
            n_interactions += 1
        if n_interactions > _MAX_INTERACTIONS:
            untested[block.label] = f"only {_MAX_INTERACTIONS} interactions are tried"
            continue
        try:
            if is_interaction:
                first, second = map(build_matrix, block.terms[:2])
                matrices[block] = [first.values, second.values, _multiply_terms(first, second)]
            else:
                matrices[block] = [build_matrix(term).values for term in block.terms]
        except LimitError:
            untested[block.label] = "the categories have too many levels"
    return Candidates(matrices, untested)


def _list_blocks(study: Study) -> list[Block]:
    """Return the blocks to try: the omitted terms, then the curves, then the interactions."""
    model = study.model
    w_terms = [term for term in model.mechanism_terms if not model.holds_outcome(term)]
    omitted_terms = [
        formulas.format_term(term) for term in model.regression_terms if term not in w_terms
    ]
    sampled_rows = fill_missing_covariates(study.covariates.select_points(MAX_ROWS))
    main_effects = _choose_main_effects(study, sampled_rows)

    single_terms = dict.fromkeys([*omitted_terms, *main_effects.values()])
    blocks = [Block(BlockKind.OMITTED, (term,)) for term in single_terms]
    for name, term in main_effects.items():
        column = study.frame[name]
        if not isinstance(column.dtype, pd.CategoricalDtype) and column.nunique() > 2:
            is_recorded = column.notna().to_numpy()[sampled_rows.index]
            values = _build_term_matrix(term, sampled_rows).values[-1, is_recorded]
            blocks += _make_curve_blocks(term, values)
    for first, second in combinations(main_effects.values(), 2):
        blocks.append(Block(BlockKind.INTERACTION, (first, second, f"{first}:{second}")))
    return blocks


def _choose_main_effects(study: Study, sampled_rows: pd.DataFrame) -> dict[str, str]:
    """Return the term that represents each covariate, such as ``log(income)`` for "income".

    A covariate is tried on the scale on which the model already uses it. That is the first term,
    of the missingness model or else of the regression, that is one column and a one-to-one function
    of the covariate. Failing such a term, the covariate is taken as it is.
    """
    model = study.model
    w_terms = [term for term in model.mechanism_terms if not model.holds_outcome(term)]
    main_effects: dict[str, str] = {}
    for term in [*w_terms, *model.regression_terms]:
        factors = formulas.list_term_factors(term)
        has_one_covariate = len(factors) == len(term.factors) == 1 and len(factors[0].columns) == 1
        if not has_one_covariate:
            continue
        name = factors[0].columns[0]
        text = formulas.format_term(term)
        term_columns = _build_term_matrix(text, sampled_rows).values[1:]
        if len(term_columns) == 1 and len(np.unique(term_columns)) == sampled_rows[name].nunique():
            main_effects.setdefault(name, text)

    for name in model.covariates:
        quoted = quote_column(name)
        main_effects.setdefault(name, f"C({quoted})" if name in model.categorical else quoted)
    return main_effects


def _make_curve_blocks(term: str, values: Floats) -> list[Block]:
    """Return a cubic in a numeric term, and a broken line for the shapes that a cubic misses.

    The term's observed `values` give the centre of the cubic and the knots of the line.
    """
    expression = f"({term[1:-1]})" if term.startswith("{") else term
    spread = values.std()
    # Constants are written as precisely as three significant digits of the standard deviation.
    n_decimals = 2 - int(np.floor(np.log10(spread or 1)))

    median = float(np.median(values))
    centred = expression
    if abs(median) > _FAR_FROM_ZERO * spread:
        centred = f"({_write_difference(expression, median, n_decimals)})"
    powers = (f"I({centred}**2)", f"I({centred}**3)")

    knots = np.unique(np.quantile(values, _KNOT_QUANTILES, method="nearest"))
    inner_knots = knots[(knots > values.min()) & (knots < values.max())]
    hinges = [
        f"maximum({_write_difference(expression, float(knot), n_decimals)}, 0)"
        for knot in inner_knots
    ]
    return [
        Block(BlockKind.CURVE, (term, *powers)),
        Block(BlockKind.CURVE, (term, *hinges), spline_argument=expression, cubic_terms=powers),
    ]


def _write_difference(expression: str, constant: float, n_decimals: int) -> str:
    """Return `expression` minus a rounded constant as text, such as "x - 1.5" or "x + 2"."""
    sign = "+" if constant < 0 else "-"
    return f"{expression} {sign} {abs(round(constant, n_decimals)):.12g}"


def _build_term_matrix(term: str, frame: pd.DataFrame) -> _TermMatrix:
    basis = Basis(formulas.parse_formula(f"1 + {term}"), frame)
    values = basis(frame)
    return _TermMatrix(values, np.array([not owner.factors for owner in basis.column_terms]))


def _multiply_terms(first: _TermMatrix, second: _TermMatrix) -> Floats:
    """Return the products of two terms' columns, which span their interaction."""
    left = first.values[~first.is_missing_indicator]
    right = second.values[~second.is_missing_indicator]
    limits.require_within(len(left) * len(right), limits.MAX_TERMS, "columns", "Merge levels.")
    n_units = left.shape[1]
    return (left[1:, None] * right[1:]).reshape(-1, n_units)
