"""The one reader of users' tables, for Python and the command line.

`read_table` opens a file as a grid of cells, locates the columns, joins REDCap's events, leaves out
the rows to which the question does not apply, and converts the other cells to values.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_mnar.aliases import FilePath
from bayes_mnar.errors import DataError, MnarError, require_choice, warn
from bayes_mnar.files import labels, missing, numerals, redcap
from bayes_mnar.files.codebook import Codebook
from bayes_mnar.files.conversion import OUTCOME_ROLES, VERBATIM_ROLES, Conversion, Role
from bayes_mnar.files.dispositions import STATUS_COLUMNS
from bayes_mnar.files.encoding import ENCODING_ADVICE
from bayes_mnar.files.formats import FormatOptions, open_grid
from bayes_mnar.files.grid import YES_WORDS, Cell, Grid, ReadingNotes
from bayes_mnar.files.headers import list_filled, locate_columns, to_texts
from bayes_mnar.files.layout import WantedColumns
from bayes_mnar.files.study_codes import (
    EVERY_COLUMN,
    CodesByColumn,
    StudyCodes,
    find_codes_by_label,
    resolve_codes,
)
from bayes_mnar.numerics.compiled import Flags


@dataclass(frozen=True, eq=False)
class Table:
    """A file's columns, how they were read, and the file's row number for each row."""

    frame: pd.DataFrame
    description: dict[str, str]
    """What was detected and decided, such as the format, the separator and the header's row."""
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
    """The missing and not-applicable codes that the options and the file itself declared."""


@dataclass(frozen=True)
class _Instructions:
    """How the cells of a grid are to be read: `read_table`'s options, after checking."""

    roles: Mapping[str, Role]
    """The role of each column that was named."""
    optional: Collection[str]
    role_of_others: Role | None
    """The role of the columns that were not named, or None if they are not read."""
    id: str | None
    analysed: Collection[str] | None
    declared: StudyCodes
    """The codes in this call's options."""
    remembered: StudyCodes
    """The codes that a plan has stored."""
    decimal: str | None
    join_events: bool

    @property
    def not_applicable(self) -> CodesByColumn:
        """By column, the declared and the remembered codes for "does not apply"."""
        return self.remembered.merge(self.declared).not_applicable


def read_table(
    path: FilePath,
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
    not_applicable: Mapping[str, missing.CodeList] | None = None,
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
    names_by_role = {
        Role.NUMERIC: numeric,
        Role.CATEGORICAL: categorical,
        Role.LEVELS: levels,
        Role.INFERRED: inferred,
        Role.TEXT: text,
    }
    role_of_others = None
    if the_rest:
        role_of_others = Role.CARRIED
    elif not any(map(len, names_by_role.values())):
        role_of_others = Role.INFERRED
    instructions = _Instructions(
        roles=_assign_roles(id, names_by_role),
        optional=_list_names(optional),
        role_of_others=role_of_others,
        id=id,
        analysed=analysed,
        declared=_declare_codes(missing_codes, not_applicable),
        remembered=remembered or StudyCodes(),
        decimal=decimal,
        join_events=join_events,
    )
    request = WantedColumns(
        [*instructions.roles, *instructions.not_applicable],
        wants_all=role_of_others is not None,
        id=id,
        needs_every_cell=analysed is None,
    )

    # A study has several files, so every message says which one is meant.
    file = Path(path).expanduser()
    notes = ReadingNotes()
    try:
        grid = open_grid(file, request, notes, FormatOptions(encoding, separator, sheet))
        table = _read_grid(grid, instructions, notes)
    except MnarError as error:
        raise type(error)(f"{file.name or file}: {error}") from error.__cause__
    messages = dict.fromkeys(table.warnings)
    return replace(table, warnings=tuple(warn(f"{file.name}: {message}") for message in messages))


def _read_grid(grid: Grid, instructions: _Instructions, notes: ReadingNotes) -> Table:
    """Turn a file's cells into a table, whose warnings have not yet been given."""
    positions, roles = _select_columns(grid, instructions, notes)
    if not len(grid.row_numbers):
        raise DataError("The file has a header but no rows. Export the table again.")
    unanalysed = set()
    if instructions.analysed is not None:
        carried = {name for name in positions if roles[name] == Role.CARRIED}
        unanalysed = carried - set(instructions.analysed)
    missing_codes = _collect_missing_codes(instructions, roles, unanalysed, grid.headers)
    filter_positions = _locate_filter_columns(grid, instructions)
    all_positions = positions | filter_positions
    id_position = positions.get(instructions.id or "")

    grid = redcap.blank_unfilled_checkboxes(grid, notes)
    if instructions.join_events:
        grid = _join_events(grid, all_positions, roles, unanalysed, id_position, notes=notes)

    is_left_out = _mark_not_applicable(grid, filter_positions, instructions)
    if is_left_out.all() and instructions.analysed is None:
        raise DataError("Every row has one of the codes in not_applicable=. Check the codes.")
    left_out_rows = grid.take(np.flatnonzero(is_left_out))
    if is_left_out.any():
        grid = grid.take(np.flatnonzero(~is_left_out))
    decimal = instructions.decimal
    conversion = Conversion(grid, positions, roles, missing_codes, decimal, notes, unanalysed)
    frame, codebook = conversion.convert()

    left_out_ids: tuple[str, ...] = ()
    left_out_totals = {}
    if is_left_out.any():
        frame.attrs[labels.NOT_APPLICABLE_COUNT_KEY] = int(is_left_out.sum())
        frame.attrs[labels.NOT_APPLICABLE_YES_KEY] = _count_yes(left_out_rows, positions)
        notes.description["rows left out as not applicable"] = f"{is_left_out.sum():,}"
        if id_position is not None:
            left_out_ids = tuple(to_texts(left_out_rows.read_cells(id_position)))
        numeric = {name: positions[name] for name in positions if frame[name].dtype == float}
        left_out_totals = _sum_columns(left_out_rows, numeric, decimal)
    notes.description["rows"] = f"{len(frame):,}"
    return Table(
        frame,
        notes.description,
        tuple(notes.list_warnings()),
        grid.row_numbers,
        coded=tuple(notes.coded_columns),
        left_out=left_out_ids,
        left_out_totals=left_out_totals,
        codebook=codebook,
        codes=_add_file_codes(instructions.declared, grid, all_positions),
    )


def _list_names(names: Sequence[str]) -> list[str]:
    """Return one name or several as a list."""
    return [names] if isinstance(names, str) else list(names)


def _assign_roles(id: str | None, names_by_role: Mapping[Role, Sequence[str]]) -> dict[str, Role]:
    """Return each name's first role, and refuse a second one unless it says less.

    Text gives way to any role, and inferred to any but the id's.
    """
    roles = {} if id is None else {id: Role.ID}
    for role, names in names_by_role.items():
        for name in _list_names(names):
            first_role = roles.setdefault(name, role)
            gives_way = role == Role.TEXT or (role == Role.INFERRED and first_role != Role.ID)
            if first_role != role and not gives_way:
                raise DataError(
                    f"The column {name!r} cannot be both {first_role} and {role}. Copy it under "
                    "another name if both are needed."
                )
    return roles


def _declare_codes(
    missing_codes: missing.MissingCodes, not_applicable: Mapping[str, missing.CodeList] | None
) -> StudyCodes:
    """Return the codes in the user's options, as lists by column."""
    if not isinstance(missing_codes, Mapping):
        missing_codes = {EVERY_COLUMN: missing_codes}
    return StudyCodes(
        {name: missing.list_codes(codes) for name, codes in missing_codes.items()},
        {name: missing.list_codes(codes) for name, codes in (not_applicable or {}).items()},
    )


def _select_columns(
    grid: Grid, instructions: _Instructions, notes: ReadingNotes
) -> tuple[dict[str, int], dict[str, Role]]:
    """Return the position of each column that will be read, and the role of each name."""
    hint = f" The file is not UTF-8. {ENCODING_ADVICE}" if grid.is_encoding_guessed else ""
    positions = locate_columns(grid.headers, instructions.roles, instructions.optional, hint)
    loose_matches = [
        f"{grid.headers[position]!r} as {name!r}"
        for name, position in positions.items()
        if grid.headers[position] != name
    ]
    if loose_matches:
        notes.description["headers matched loosely"] = ", ".join(loose_matches)

    roles = dict(instructions.roles)
    if instructions.role_of_others is not None:
        positions |= _locate_other_columns(grid, positions, notes)
        roles = dict.fromkeys(positions, instructions.role_of_others) | roles
    return positions, roles


def _locate_other_columns(
    grid: Grid, named: Mapping[str, int], notes: ReadingNotes
) -> dict[str, int]:
    """Return the position of every column not `named` that has a header or a value.

    One whose header is empty or repeated gets a name with its number.
    """
    positions: dict[str, int] = {}
    named_positions = set(named.values())
    for position, header in enumerate(grid.headers):
        if position in named_positions or not (header or list_filled(grid.read_cells(position))):
            continue
        name = header or f"column {position + 1}"
        if name in positions or name in named:
            name = f"{header} (column {position + 1})"
            notes.warnings.append(
                f"More than one column is named {header!r}. A later one is read as {name!r}."
            )
        positions[name] = position
    return positions


def _locate_filter_columns(grid: Grid, instructions: _Instructions) -> dict[str, int]:
    """Return the positions of the columns that have codes for "does not apply".

    The file may lack such a column if only the plan names it.
    """
    names = instructions.not_applicable
    optional = [name for name in names if name not in instructions.declared.not_applicable]
    return locate_columns(grid.headers, names, optional, " It is named in not_applicable=.")


def _collect_missing_codes(
    instructions: _Instructions,
    roles: Mapping[str, Role],
    unanalysed: Collection[str],
    headers: Sequence[str],
) -> dict[str, list[Cell]]:
    """Return the missing codes that apply to each column: its own, and those for all columns.

    A plan's remembered codes do not apply to the `unanalysed` columns.
    """
    declared = dict(instructions.declared.missing)
    remembered = instructions.remembered.missing
    declared_for_all = declared.pop(EVERY_COLUMN, [])
    codes = missing.assign_codes_to_columns(declared, roles, headers)
    for name, role in roles.items():
        general_codes = list(declared_for_all)
        if name not in unanalysed:
            codes[name] += remembered.get(name, ())
            general_codes += remembered.get(EVERY_COLUMN, ())
        if role == Role.ID or (role in VERBATIM_ROLES and name in STATUS_COLUMNS):
            continue  # "refused" may be both a missing code and a status.
        if role in VERBATIM_ROLES:  # A cluster or a stratum may be numbered 99.
            general_codes = [code for code in general_codes if not _is_non_negative_number(code)]
        codes[name] += general_codes
    return codes


def _is_non_negative_number(code: Cell) -> bool:
    return numerals.parse_number(str(code).strip(), ".") >= 0


def _join_events(
    grid: Grid,
    positions: Mapping[str, int],
    roles: Mapping[str, Role],
    unanalysed: Collection[str],
    id_position: int | None,
    *,
    notes: ReadingNotes,
) -> Grid:
    """Join the rows of each REDCap record, which is known by its id or else by the first column.

    If an outcome is being read, every analysed column must have one value for each record.
    """
    has_outcome = any(role in OUTCOME_ROLES for role in roles.values())
    unused = [positions[name] for name in unanalysed] if has_outcome else []
    return redcap.join_event_rows(
        grid, positions, id_position or 0, notes, is_required=has_outcome, unused_positions=unused
    )


def _add_file_codes(declared: StudyCodes, grid: Grid, positions: Mapping[str, int]) -> StudyCodes:
    """Add the file's own missing codes, and the codes that were declared by their labels."""
    missing_codes = {}
    not_applicable = {}
    for name, position in positions.items():
        value_labels = grid.value_labels.get(position, {})
        file_codes = sorted(grid.declared_missing.get(position, ()), key=str)
        labelled_codes = find_codes_by_label(declared.list_missing_codes(name), value_labels)
        missing_codes[name] = [*file_codes, *labelled_codes]
        skip_codes = declared.not_applicable.get(name, ())
        not_applicable[name] = find_codes_by_label(skip_codes, value_labels)
    return declared.merge(StudyCodes(missing_codes, not_applicable))


def _mark_not_applicable(
    grid: Grid, positions: Mapping[str, int], instructions: _Instructions
) -> Flags:
    """Return which rows have a code for "does not apply" in any of these columns."""
    codes_by_column = instructions.not_applicable
    is_marked = np.zeros(len(grid.row_numbers), dtype=bool)
    for name, position in positions.items():
        value_labels = grid.value_labels.get(position, {})
        codes = resolve_codes(codes_by_column[name], value_labels, instructions.decimal)
        is_marked |= codes.match(to_texts(grid.read_cells(position)))
    return is_marked


def _count_yes(grid: Grid, positions: Mapping[str, int]) -> dict[str, int]:
    """Return how many cells say yes, for each of these columns that has any."""
    counts = {}
    for name, position in positions.items():
        count_by_text = Counter(to_texts(grid.read_cells(position)))
        n_yes = sum(count for text, count in count_by_text.items() if text.casefold() in YES_WORDS)
        if n_yes:
            counts[name] = n_yes
    return counts


def _sum_columns(grid: Grid, positions: Mapping[str, int], decimal: str | None) -> dict[str, float]:
    """Return the total of each of these columns that holds a number in every row."""
    totals = {}
    for name, position in positions.items():
        texts = to_texts(grid.read_cells(position))
        mark = decimal or next(iter(numerals.find_proven_marks(texts)), ".")
        total = numerals.parse_numbers([text or "nan" for text in texts], mark).sum()
        if np.isfinite(total):
            totals[name] = float(total)
    return totals
