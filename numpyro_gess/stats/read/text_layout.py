"""How a text table is laid out: its separator, its decimal mark and its header, told from its first rows."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from numpyro_gess.stats.read import naming

_QUOTED = re.compile(r'"[^"]*"')
_NUMBERS_APART = re.compile(r"[-+]?\d[\d.eE+-]*(\s+[-+]?\d[\d.eE+-]*)+")
_NUMBER = r"[-+]?((\d+{0}?\d*|{0}\d+)(e[-+]?\d+)?|inf(inity)?|nan)"
_NUMBER_BY_MARK = {mark: re.compile(_NUMBER.format(re.escape(mark)), re.I | re.A) for mark in ".,"}
_GROUPED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_SPREADSHEET_ERROR = r"(N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)"
_COMMENT = re.compile(rf'\s*"?#(?!{_SPREADSHEET_ERROR})')


class Line(NamedTuple):
    number: int
    text: str

    @property
    def is_comment(self) -> bool:
        return _COMMENT.match(self.text) is not None


def is_number(cell: str, marks: str = ".,") -> bool:
    return any(_NUMBER_BY_MARK[mark].fullmatch(cell) for mark in marks)


def split(text: str, separator: str) -> list[str]:
    """The cells of a line. The separator " " stands for any run of white space."""
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'(?:"[^"]*")+|\S+', text)] if '"' in text else text.split()
    if '"' in text:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    return text.split(separator)


def trimmed(text: str, separator: str) -> list[str]:
    """The cells without their padding, and without the empty ones at the end of the line."""
    cells = [cell.strip() for cell in split(text, separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def separator_of(rows: Sequence[str]) -> str:
    """The first one that most rows have outside quotes, and that leaves no two numbers in one cell."""
    bare = [_QUOTED.sub('""', row).strip() for row in rows]
    for separator in ";\t,":
        cells = (cell.strip() for row in bare for cell in row.split(separator))
        is_common = sum(separator in row for row in bare) > len(bare) / 2
        if is_common and (separator == ";" or not any(map(_NUMBERS_APART.fullmatch, cells))):
            return separator
    return " "


def decimal_mark_of(rows: Sequence[list[str]], separator: str) -> str:
    """A comma only if most marks are. Without semicolons, 1,234 alone does not show it to be one."""
    numbers = [cell for row in rows for cell in row if is_number(cell)]
    commas = [cell for cell in numbers if "," in cell]
    is_clear = separator == ";" or not all(map(_GROUPED_THOUSANDS.fullmatch, commas))
    return "," if is_clear and len(commas) > sum("." in cell for cell in numbers) else "."


def header_of(lines: Sequence[Line], rows: Sequence[list[str]], separator: str) -> tuple[Line, list[str]] | None:
    """The line that names the columns of ``rows``, and those names; None if there is none.

    It is among the lines above the first row of numbers, which may also be titles, comments or damaged rows.
    """
    width = sorted(map(len, rows))[len(rows) // 2]
    numeric = [i for i in range(width) if sum(is_number(row[i]) for row in rows if i < len(row)) > len(rows) / 2]
    ranked = []
    for line in lines:
        names = _names_in(line, separator, width)
        has_word = any(i < len(names) and not is_number(names[i]) for i in numeric)
        if not line.is_comment and len(names) >= width - 1 and any(map(is_number, names)) and not has_word:
            break
        is_plain = not line.is_comment and not any(map(is_number, names))
        has_weights = bool(naming.weights_among(names)) and (len(names) == width or not line.is_comment)
        fits = len(names) == width or (not line.is_comment and len(names) >= width - 1)
        if has_weights or (fits and has_word and (is_plain or not all(map(_is_value, names[1:])))):
            ranked.append(((is_plain and fits, has_weights), line, names))
    if not ranked:
        return None
    best = [(line, names) for rank, line, names in ranked if rank == max(entry[0] for entry in ranked)]
    if len({tuple(names) for line, names in best if line.is_comment and naming.weights_among(names)}) > 1:
        raise ValueError(f"lines {best[0][0].number} and {best[-1][0].number} could both be the header; delete one")
    return best[-1]


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell in ("", "NA")


def _names_in(line: Line, separator: str, width: int) -> list[str]:
    """A header after "#" is typed by hand, as for ``np.savetxt``, and often with another separator."""
    if not line.is_comment:
        return trimmed(line.text, separator)
    text = re.sub(r'^(\s*"?)#+ *', r"\1", line.text)
    splits = [trimmed(text, other) for other in (separator, ",", ";", " ")]
    return [name.rstrip(",;") for name in next((names for names in splits if len(names) == width), splits[0])]
