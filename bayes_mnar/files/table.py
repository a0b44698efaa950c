"""The one reader of users' tables, for Python and the command line."""

import os
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_mnar.errors import DataError, MnarError, require_choice, warn
from bayes_mnar.files import delimited, labels, missing, numerals, redcap
from bayes_mnar.files.codebook import Codebook
from bayes_mnar.files.conversion import CARRIED, VERBATIM, Conversion
from bayes_mnar.files.dispositions import STATUS_COLUMNS
from bayes_mnar.files.formats import open_grid
from bayes_mnar.files.grid import YES, Cell, Grid, Notes
from bayes_mnar.files.headers import filled, locate, texts
from bayes_mnar.files.layout import WantedColumns
from bayes_mnar.files.study_codes import EVERY_COLUMN, StudyCodes, codes_named, resolve_codes


@dataclass(frozen=True, eq=False)
class Table:
    """A file's columns, how they were read, and the file's row number for each row."""

    frame: pd.DataFrame
    description: dict[str, str]
    warnings: tuple[str, ...]
    source_rows: np.ndarray
    coded: tuple[str, ...] = ()
    """The columns in which the warnings point to likely missing codes."""
    left_out: tuple[str, ...] = ()
    """The ids of the rows to which the question does not apply."""
    left_out_totals: dict[str, float] = field(default_factory=dict)
    """Those rows' total of each numeric column, of which one may be the survey's weights."""
    codebook: Codebook = field(default_factory=Codebook)
    codes: StudyCodes = field(default_factory=StudyCodes)
    """Those that the options and the file itself declared."""


def read_table(
    path: str | os.PathLike[str],
    *,
    id: str | None = None,
    numeric: Sequence[str] = (),
    categorical: Sequence[str] = (),
    inferred: Sequence[str] = (),
    text: Sequence[str] = (),
    levels: Sequence[str] = (),
    optional: Sequence[str] = (),
    missing_codes: missing.MissingCodes = (),
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    not_applicable: Mapping[str, Sequence[str | float]] | None = None,
    join_events: bool = False,
    the_rest: bool = False,
    analysed: Collection[str] | None = None,
    remembered: StudyCodes | None = None,
) -> Table:
    """Read a CSV, TSV, xlsx, Parquet, Stata, SPSS or SAS file, which may be compressed.

    Parameters
    ----------
    path : str or path
        The file.
    id, text : str and list of str, optional
        Columns that are kept as written.
    numeric, categorical : list of str, optional
        Columns that are read as floats, and as labels.
    inferred, levels : list of str, optional
        Covariates and outcomes that are read as whichever of the two their cells are.
    optional : list of str, optional
        Named columns that the file may lack.
    missing_codes : list or dict, optional
        Codes for all columns of data, or by column. The key "" stands for all columns.
    encoding, separator, decimal, sheet : optional
        They overrule what is detected. A sheet is a name or a position from 1.
    not_applicable : dict, optional
        Rows in which a column has one of these codes are left out.
    join_events : bool, default False
        Whether the rows of a REDCap record become one.
    the_rest : bool, default False
        Whether the other columns are carried along. If not, and none but `id` is named, all are
        inferred.
    analysed : list of str, optional
        Those of the other columns that are worth warnings. The default is all of them.
    remembered : StudyCodes, optional
        A plan's codes. Only the columns that are named or `analysed` lose cells to them.

    Returns
    -------
    Table
        The columns, with how they were read.
    """
    if decimal is not None:
        require_choice("decimal", decimal, ".,")
    named = {"numeric": numeric, "categorical": categorical, "levels": levels}
    named |= {"inferred": inferred, "text": text}
    roles = _roles(id, named)
    declared = _declare_codes(missing_codes, not_applicable)
    remembered = remembered or StudyCodes()
    skips = remembered.merge(declared).not_applicable
    request = WantedColumns(
        [*roles, *skips],
        everything=the_rest or not any(map(len, named.values())),
        id=id,
        needs_every_cell=analysed is None,
    )
    file, notes = Path(path).expanduser(), Notes()
    try:
        grid = open_grid(file, request, notes, encoding, separator, sheet=sheet)
        positions = _locate_named(grid, roles, _names(optional), notes)
        if request.everything:
            positions |= _other_columns(grid, positions, notes)
            roles = dict.fromkeys(positions, CARRIED if the_rest else "inferred") | roles
        if not len(grid.rows):
            raise DataError("The file has a header but no rows. Export the table again.")
        unnamed = {name for name in positions if roles[name] == CARRIED}
        quiet = set() if analysed is None else unnamed - set(analysed)
        codes = _codes_by_column(declared, remembered, roles, quiet, grid.headers)
        may_be_absent = [name for name in skips if name not in declared.not_applicable]
        filters = locate(grid.headers, skips, may_be_absent, " It is named in not_applicable.")
        grid, id_position = redcap.without_unfilled(grid, notes), positions.get(id or "")
        if join_events:
            grid = _join_events(
                grid, positions | filters, roles, quiet, id_position or 0, notes=notes
            )

        is_skipped = _find_not_applicable(grid, filters, skips, decimal)
        if is_skipped.all() and analysed is None:
            raise DataError(
                "Every row has a code of not_applicable (--not-applicable). Check them."
            )
        skipped = grid.take(np.flatnonzero(is_skipped))
        if is_skipped.any():
            grid = grid.take(np.flatnonzero(~is_skipped))
        frame, codebook = Conversion(grid, positions, roles, codes, decimal, notes, quiet).convert()
    except MnarError as error:
        # A study has several files, so every message says which one is meant.
        raise type(error)(f"{file.name or file}: {error}") from error.__cause__

    left_out, totals = tuple[str, ...](), {}
    if is_skipped.any():
        frame.attrs[labels.LEFT_OUT] = int(is_skipped.sum())
        frame.attrs[labels.LEFT_OUT_YES] = _count_yes(skipped, positions)
        notes.description["rows left out as not applicable"] = f"{is_skipped.sum():,}"
        left_out = () if id_position is None else tuple(texts(skipped.column(id_position)))
        numbers = {name: at for name, at in positions.items() if frame[name].dtype == float}
        totals = _add_up(skipped, numbers, decimal)
    notes.description["rows"] = f"{len(frame):,}"
    return Table(
        frame,
        notes.description,
        tuple(warn(f"{file.name}: {message}") for message in dict.fromkeys(notes.warnings)),
        grid.rows,
        coded=tuple(notes.coded),
        left_out=left_out,
        left_out_totals=totals,
        codebook=codebook,
        codes=_with_file_codes(declared, grid, positions | filters),
    )


def _names(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _roles(id: str | None, named: dict[str, Sequence[str]]) -> dict[str, str]:
    """Each name's role. `inferred` and `text` give way to a role that says more."""
    roles = {} if id is None else {id: "id"}
    for role, names in named.items():
        for name in _names(names):
            first = roles.setdefault(name, role)
            if first != role and role != "text" and (role != "inferred" or first == "id"):
                raise DataError(
                    f"The column {name!r} cannot be both {first} and {role}. Copy it under "
                    "another name if both are needed."
                )
    return roles


def _locate_named(
    grid: Grid, names: Collection[str], optional: Collection[str], notes: Notes
) -> dict[str, int]:
    hint = f" The file is not UTF-8. {delimited.ENCODING}" if grid.guessed_encoding else ""
    positions = locate(grid.headers, names, optional, hint)
    loose_matches = [
        f"{grid.headers[position]!r} as {name!r}"
        for name, position in positions.items()
        if grid.headers[position] != name
    ]
    if loose_matches:
        notes.description["headers matched loosely"] = ", ".join(loose_matches)
    return positions


def _other_columns(grid: Grid, named: Mapping[str, int], notes: Notes) -> dict[str, int]:
    """Return every other column that has a header or a value. A repeated header is numbered."""
    others: dict[str, int] = {}
    taken = set(named.values())
    for position, header in enumerate(grid.headers):
        if position in taken or not (header or filled(grid.column(position))):
            continue
        name = header or f"column {position + 1}"
        if name in others or name in named:
            name = f"{header} (column {position + 1})"
            notes.warnings.append(
                f"More than one column is named {header!r}. A later one is read as {name!r}."
            )
        others[name] = position
    return others


def _join_events(
    grid: Grid,
    positions: Mapping[str, int],
    roles: Mapping[str, str],
    quiet: Collection[str],
    id_position: int,
    notes: Notes,
) -> Grid:
    """Join a REDCap record's rows. A model's columns must have one value for each record."""
    is_for_model = any(role in ("numeric", "levels") for role in roles.values())
    spare = [positions[name] for name in quiet] if is_for_model else []
    return redcap.by_record(
        grid, positions, id_position, required=is_for_model, notes=notes, spare=spare
    )


def _declare_codes(
    missing_codes: missing.MissingCodes, not_applicable: Mapping[str, Sequence[str | float]] | None
) -> StudyCodes:
    if not isinstance(missing_codes, Mapping):
        missing_codes = {EVERY_COLUMN: missing_codes}
    return StudyCodes(
        {name: missing.listed(codes) for name, codes in missing_codes.items()},
        {name: missing.listed(codes) for name, codes in (not_applicable or {}).items()},
    )


def _codes_by_column(
    declared: StudyCodes,
    remembered: StudyCodes,
    roles: Mapping[str, str],
    quiet: Collection[str],
    headers: Sequence[str],
) -> dict[str, list[Cell]]:
    """Return the missing codes that apply to each column."""
    by_column = {name: list(codes) for name, codes in declared.missing.items()}
    everywhere = by_column.pop(EVERY_COLUMN, [])
    codes = missing.codes_by_column(by_column, roles, headers)
    for name, role in roles.items():
        general = everywhere
        if name not in quiet:
            codes[name] += remembered.missing.get(name, ())
            general = [*everywhere, *remembered.missing.get(EVERY_COLUMN, ())]
        if role == "id" or (role in VERBATIM and name in STATUS_COLUMNS):
            continue  # "refused" may be both a missing code and a status.
        if role in VERBATIM:  # A cluster or a stratum may be numbered 99.
            general = [code for code in general if not numerals.parse(str(code).strip(), ".") >= 0]
        codes[name] += general
    return codes


def _with_file_codes(declared: StudyCodes, grid: Grid, positions: Mapping[str, int]) -> StudyCodes:
    """Add the file's own missing codes, and the codes that were declared by their labels."""
    missing_codes, not_applicable = {}, {}
    for name, position in positions.items():
        value_labels = grid.value_labels.get(position, {})
        of_file = sorted(grid.declared_missing.get(position, ()), key=str)
        missing_codes[name] = [*of_file, *codes_named(declared.missing_in(name), value_labels)]
        not_applicable[name] = codes_named(declared.not_applicable.get(name, ()), value_labels)
    return declared.merge(StudyCodes(missing_codes, not_applicable))


def _find_not_applicable(
    grid: Grid,
    positions: dict[str, int],
    codes: Mapping[str, Collection[Cell]],
    decimal: str | None,
) -> np.ndarray:
    """Return which rows have a code for "does not apply"."""
    is_skipped = np.zeros(len(grid.rows), dtype=bool)
    for name, position in positions.items():
        declared = resolve_codes(codes[name], grid.value_labels.get(position, {}), decimal)
        is_skipped |= declared.among(texts(grid.column(position)))
    return is_skipped


def _count_yes(grid: Grid, positions: Mapping[str, int]) -> dict[str, int]:
    """Return how many cells say yes, for each of these columns that has any."""
    counts = {}
    for name, position in positions.items():
        cells = Counter(texts(grid.column(position)))
        if n_yes := sum(count for cell, count in cells.items() if cell.casefold() in YES):
            counts[name] = n_yes
    return counts


def _add_up(grid: Grid, positions: Mapping[str, int], decimal: str | None) -> dict[str, float]:
    """Return the total of each of these columns that holds a number in every row."""
    totals = {}
    for name, position in positions.items():
        cells = texts(grid.column(position))
        mark = decimal or next(iter(numerals.proofs(cells)), ".")
        total = numerals.parse_all([cell or "nan" for cell in cells], mark).sum()
        if np.isfinite(total):
            totals[name] = float(total)
    return totals
