"""Reading small tables as people type them and spreadsheets save them. What is ambiguous is refused, never guessed."""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import NamedTuple

from edge.errors import PitwallError
from edge.formats.compression import members, read_chunks
from edge.formats.text import decode_text

MAX_BYTES = 4 << 20
MAX_ROWS = 50_000
MAX_TITLE_ROWS = 50
LONG = 4  # times those limits, for years of readings

_SEPARATORS = "\t;,| "
_NO_VALUE = ("", "-", "n/a", "na", "#n/a", "nan", "null")


class NoHeaderError(PitwallError):
    """No header names these columns. The table may still be one of other columns."""


class NoUnitError(PitwallError):
    pass


class Column(NamedTuple):
    """A column that is looked for, with its units and range.

    Headers are compared without case, blanks or punctuation, and may end in a unit: `Height (m)`, `height_m`.
    """

    name: str
    aliases: tuple[str, ...] = ()
    units: Units | None = None  # None is a column of text. By default, a bare number is in that whose size is 1
    least: float = -math.inf
    most: float = math.inf
    required: bool = True  # else the column, or any cell of it, may be missing
    unit: str | None = ""  # of numbers that state none. With None they are refused
    has_gaps: bool = False  # a required column whose cells may be missing


class Row(NamedTuple):
    """The values of one line, by column."""

    line: int
    numbers: dict[str, float]  # by the column's name
    texts: dict[str, str]  # likewise; and under `NAME unit`, what such a column's header has in brackets


class _Cells(NamedTuple):
    """One line, split."""

    line: int
    cells: list[str]  # without empty ones at the end


class _Place(NamedTuple):
    """Where a column was found, and in which unit."""

    column: Column
    at: int
    unit: str


class _Layout(NamedTuple):
    """How a file's table is laid out."""

    separator: str
    places: list[_Place]
    width: int
    body: list[_Cells]


def read_table(path: Path, columns: Sequence[Column], needs_header: bool = False, is_long: bool = False) -> list[Row]:
    """Read a table's rows.

    At least one row. Other columns are ignored. With no header, the columns must stand in the order given.
    """
    scale = LONG if is_long else 1
    layout = _find_layout(path, _read_text(path, scale * MAX_BYTES), columns, needs_header, scale * MAX_ROWS)
    if not layout.body:
        raise PitwallError(f"{path}: has no rows under its header")
    numeric = [place for place in layout.places if place.column.units]
    numbers = (parse_number(_cell(row, place)) for row in layout.body for place in numeric)
    marks = {number.mark for number in numbers if number and number.mark}
    return [_row(path, row, layout, marks) for row in layout.body]


def _read_text(path: Path, most_bytes: int) -> str:
    advice = "is a workbook or an archive, not a table of text; save the sheet as CSV"
    if len(members(path)) > 1:
        raise PitwallError(f"{path}: {advice}")
    data = b""
    with closing(read_chunks(path)) as chunks:
        for chunk in chunks:
            if len(data := data + chunk) > most_bytes:
                raise PitwallError(f"{path}: is larger than the limit of {most_bytes >> 20} MB for a table")
    text = decode_text(data).replace("\ufeff", "")
    if "\0" in text:
        raise PitwallError(f"{path}: {advice}")
    if not text.strip():
        raise PitwallError(f"{path}: is empty")
    return text


def _find_layout(path: Path, text: str, columns: Sequence[Column], needs_header: bool, most_rows: int) -> _Layout:
    stated = re.match(r'(?i)\s*"?sep=(.)"?.*', text)
    split = cache(lambda separator: _split(path, text, separator, most_rows))
    for find in (_under_header,) if needs_header else (_under_header, _without_header):
        for separator in stated[1] if stated else _SEPARATORS:
            if layout := find(path, separator, split(separator), columns):
                return layout
    wanted = [column.name for column in columns if column.required]
    raise NoHeaderError(
        f"{path}: no row names the columns; put a header such as {','.join(wanted)!r} above the numbers"
    )


def _split(path: Path, text: str, separator: str, most_rows: int) -> list[_Cells]:
    if separator == " ":  # a unit, or the mark of a comment, belongs to the word beside it
        text = re.sub(r"(?m)^[ \t]+|(?<! ) +(?=[(\[])|(?<=^#) +", "", text.replace("\t", " "))
    lines = [line + "\n" for line in text.split("\n")]
    reader, rows, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), [], 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(_Cells(line, cells))
            line = reader.line_num + 1
            if len(rows) > most_rows:
                raise PitwallError(f"{path}: has more than the limit of {most_rows} rows")
    except csv.Error:
        raise PitwallError(f"{path}: line {line}: has a cell that never ends; close its quotes") from None
    return rows


def _under_header(path: Path, separator: str, rows: list[_Cells], columns: Sequence[Column]) -> _Layout | None:
    for index, header in enumerate(rows[:MAX_TITLE_ROWS]):
        places = [place for at, cell in enumerate(header.cells) if (place := _heading(cell, at, columns))]
        found = [place.column for place in places]
        if not all(column in found for column in columns if column.required):
            continue
        body = [row for row in rows[index + 1 :] if row.cells != header.cells and not _is_comment(row)]
        if body and _gives_units(body[0], places):
            places = [place._replace(unit=_unit(body[0], place) or place.unit) for place in places]
            del body[0]
        if body and separator == " " and len(body[0].cells) <= max(p.at for p in places if p.column.required):
            continue  # a title that happens to name the columns
        for place in places:
            if found.count(place.column) > 1:
                raise PitwallError(f"{path}: line {header.line}: two columns give the {place.column.name}; keep one")
            _size(f"{path}: line {header.line}: {header.cells[place.at]!r}", place.column, place.unit)
        return _Layout(separator, places, len(header.cells), body)
    return None


def _without_header(path: Path, separator: str, rows: list[_Cells], columns: Sequence[Column]) -> _Layout | None:
    """Only if nothing but comments stands above: a header that is not understood may give another order or unit."""
    body = [row for row in rows if not _is_comment(row) and not plain(row.cells[0]).startswith("sep=")]
    if not body or not sum(column.required for column in columns) <= len(body[0].cells) <= len(columns):
        return None
    places = [_Place(column, at, "") for at, column in enumerate(columns[: len(body[0].cells)])]
    if all(parse_number(_cell(body[0], place)) for place in places if place.column.units):
        return _Layout(separator, places, len(places), body)
    return None


def _heading(cell: str, at: int, columns: Sequence[Column]) -> _Place | None:
    text, unit = plain(cell), ""
    if bracketed := re.fullmatch(r"([^(\[]+)[(\[]([^)\]]*)[)\]]", text):
        text, unit = bracketed[1], bracketed[2].strip().removeprefix("in ")
    words = re.findall(r"[^\W_]+|°", text)
    for column in columns:
        names = [re.sub(r"[\W_]", "", plain(name)) for name in (column.name, *column.aliases)]
        if "".join(words) in names:
            own_unit = words[-1] if words[-1] in (column.units or ()) and len(words[-1]) > 1 else ""  # `minutes`
            return _Place(column, at, unit or own_unit)
        if words and words[-1] in (column.units or ()) and "".join(w for w in words[:-1] if w != "in") in names:
            return _Place(column, at, words[-1])
    return None


def _is_comment(row: _Cells) -> bool:
    if not "".join(row.cells).strip("-=_:` "):  # a ruled line, or a row of dashes
        return True
    return bool(re.match(r"#(?!\d|[A-Z/0]+[!?]|N/A|#+$)", row.cells[0]))  # not a name such as #12, nor #VALUE!


def _cell(row: _Cells, place: _Place) -> str:
    return row.cells[place.at] if place.at < len(row.cells) else ""


def _unit(row: _Cells, place: _Place) -> str:
    return plain(_cell(row, place)).strip("()[]-")


def _gives_units(row: _Cells, places: list[_Place]) -> bool:
    """A second header: it has no numbers, and a unit or else brackets."""
    units = [(_unit(row, place), place.column.units) for place in places if place.column.units]
    is_marked = any(unit in known for unit, known in units) or any(cell[:1] in ("(", "[") for cell in row.cells)
    return is_marked and not any(parse_number(unit) for unit, _ in units)


def _size(where: str, column: Column, unit: str) -> float:
    if not unit or not column.units:
        return 1.0
    if unit not in column.units:
        known = {size: name for name, size in reversed(list(column.units.items()))}
        raise PitwallError(f"{where} has the unit {unit!r}; use one of {', '.join(reversed(known.values()))}")
    return column.units[unit]


def _row(path: Path, source: _Cells, layout: _Layout, marks: set[str]) -> Row:
    row, where = Row(source.line, {}, {}), f"{path}: line {source.line}"
    if len(source.cells) > layout.width:
        fix = "with decimal commas, put semicolons between the cells" if layout.separator == "," else "remove the rest"
        raise PitwallError(f"{where}: has {len(source.cells)} cells, and the table has {layout.width} columns; {fix}")
    for place in layout.places:
        column, cell = place.column, _cell(source, place)
        if not cell or (column.units and plain(cell) in _NO_VALUE):
            if column.required and not column.has_gaps:
                raise PitwallError(f"{where}: the {column.name} is missing; fill it in or remove the row")
        elif not column.units:
            row.texts.update({column.name: cell} | ({f"{column.name} unit": place.unit} if place.unit else {}))
        elif (number := parse_number(cell)) and number.unit != "-":
            # Between commas, a spreadsheet of a decimal-comma country would have had to quote its numbers.
            shown = marks or ({"."} if layout.separator == "," and "," not in cell else set())
            row.numbers[column.name] = _value(f"{where}: the {column.name} {cell!r}", number, place, shown)
        else:
            raise PitwallError(
                f"{where}: the {column.name} {cell[:40]!r} is not a number; correct it or remove the row"
            )
    return row


def _value(what: str, number: Number, place: _Place, marks: set[str]) -> float:
    """`1,250` is settled by the decimal mark of the table's other numbers, else by only one reading being in range."""
    column = place.column
    if (unit := number.unit or place.unit or column.unit) is None:
        raise NoUnitError(f"{what} has no unit; head its column as '{column.name.capitalize()} (mm)'")
    size = _size(what, column, unit)
    readings = [value for mark, value in number.readings.items() if {mark} == marks] or number.readings.values()
    possible = sorted({value for value in readings if column.least <= value * size <= column.most})
    if not possible:
        raise PitwallError(f"{what} is not allowed: it must be from {column.least / size:g} to {column.most / size:g}")
    if len(possible) > 1:
        small, large = sorted(possible, key=abs)
        raise PitwallError(f"{what} may mean {small:g} or {large:.0f}; write it as {small:.4f} or as {large:.0f}")
    return possible[0] * size


# Numbers as people type them and as spreadsheets of any country show them.

Units = Mapping[str, float]  # each name in lower case, and its size in the caller's unit


def _units(sizes: dict[str, float]) -> Units:
    return {name: size for names, size in sizes.items() for name in names.split()}


METRES = _units(
    {
        "m metre metres meter meters": 1,
        "cm": 0.01,
        "mm": 0.001,
        "km": 1000,
        "ft feet": 0.3048,
        "usft us-ft ftus": 1200 / 3937,
    }
)
MILLIMETRES: Units = {name: 1000 * size for name, size in METRES.items()}
DEGREES = _units({"deg degree degrees °": 1, "gon": 0.9, "rad radian radians": 180 / math.pi})
HOURS = _units({"h hr hour hours": 1, "min minute minutes": 1 / 60, "s sec second seconds": 1 / 3600, "d day days": 24})

_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u2032": "'", "\u2033": '"', "\xba": "°"})
_NUMBER = re.compile(r"([+-]?) ?([0-9.,](?:[0-9.,' ]*[0-9.,])?)(e[+-]?[0-9]{1,3})? ?([^0-9]*)")
_SEXAGESIMAL = re.compile(r"""([+-]?)(\d{1,3})° ?([0-5]?\d)' ?(?:([0-5]?\d(?:[.,]\d+)?)(?:"|''))? ?([nsew]?)""")
_DIGITS = {
    mark: re.compile(rf"(?:[0-9]*|[1-9][0-9]{{0,2}}([{other}' ])[0-9]{{3}}(?:\1[0-9]{{3}})*)(?:[{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}


class Number(NamedTuple):
    """A typed number, with each way in which it can be read."""

    readings: dict[str, float]  # by the decimal mark that each assumes: `1,250` has two that differ
    unit: str  # what follows the digits

    @property
    def mark(self) -> str | None:
        """The decimal mark that this number shows beyond doubt."""
        return next(iter(self.readings)) if len(self.readings) == 1 else None


def plain(text: str) -> str:
    """Text in lower case, with one form for each sign and blank."""
    return " ".join(unicodedata.normalize("NFKC", text.translate(_SIGNS)).replace("\u200b", "").casefold().split())


def parse_number(text: str) -> Number | None:
    """The number in a cell, with any unit, or None if it holds none."""
    text = plain(text).removeprefix("'")  # how a spreadsheet is told to keep a number as typed
    if angle := _SEXAGESIMAL.fullmatch(text):
        size = int(angle[2]) + int(angle[3]) / 60 + float((angle[4] or "0").replace(",", ".")) / 3600
        return Number(dict.fromkeys(".,", -size if angle[1] == "-" or angle[5] in ("s", "w") else size), "°")
    parts = _NUMBER.fullmatch(text)
    if not parts or not re.search("[0-9]", parts[2]):
        return None
    sign, digits, exponent, unit = parts.groups("")
    readings = {
        mark: float(sign + re.sub(f"[^0-9{mark}]", "", digits).replace(mark, ".") + exponent)
        for mark, form in _DIGITS.items()
        if form.fullmatch(digits)
    }
    return Number(readings, unit) if readings and all(map(math.isfinite, readings.values())) else None
