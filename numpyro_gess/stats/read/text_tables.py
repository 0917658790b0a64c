"""A table of draws saved as text, read as a DataFrame of numbers or refused with the line at fault."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

from numpyro_gess._common import warn
from numpyro_gess.stats.read import naming, text_layout
from numpyro_gess.stats.read.text_layout import Line
from numpyro_gess.stats.read.unlabelled import is_place

_ROWS_PROBED = 200
# From 3.1 on, pandas is exact by default and deprecates the option.
_EVERY_DIGIT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
_BLANK = re.compile(r'[\s,;"]*')
_UNNAMED = re.compile(r"(Unnamed: \d+(\.\d+)?)?")
_ROW_COUNTERS = re.compile(r"X|\.\.\.1|(?i:index|level_0|id|row|rowid|rowname|sample|step|iter|iteration)")
_LIKE_A_NUMBER = r"[(+-]?[\d.,'\s]*\d([eEdD]?[-+]?\d+)?[-)%]?"


def read(path: Path) -> pd.DataFrame:
    """The weights and the variables. Row numbers are left out, and columns of text go to the index."""
    try:
        return _table(_lines(path), path)
    except (ValueError, EOFError, csv.Error, zlib.error, gzip.BadGzipFile) as error:
        raise OSError(f"{path}: {error}") from None


def _lines(path: Path) -> list[Line]:
    """Decodes the file, and leaves out the lines that hold nothing but separators."""
    data = path.read_bytes()
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    try:
        text = data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise ValueError("this is neither netCDF nor a text table; save the draws as CSV")
    lines = text.replace("\N{MINUS SIGN}", "-").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return [Line(number, line) for number, line in enumerate(lines, 1) if not _BLANK.fullmatch(line)]


def _table(lines: list[Line], path: Path) -> pd.DataFrame:
    body = [line for line in lines if not line.is_comment]
    first = body[:_ROWS_PROBED]
    probed = [line.text for line in first[len(first) // 2 :]]  # below any title
    separator = text_layout.separator_of(probed)
    rows = [text_layout.trimmed(text, separator) for text in probed]
    if not any(re.fullmatch(_LIKE_A_NUMBER, cell) for row in rows for cell in row):
        raise ValueError("found no rows of numbers, with commas, semicolons, tabs or spaces between them")
    above = [line for line in lines if line.number <= first[-1].number]
    header, names = text_layout.header_of(above, rows, separator) or (None, [])
    if (header is None or (header.is_comment and not naming.weights_among(names))) and (listed := _paramnames(path)):
        header, names = None, listed
    if not names:
        raise ValueError(
            f"found no header with a name for each of the {len(rows[0])} columns, nor a .paramnames file; "
            "add a first line such as 'weight,a,b', separated like the rows"
        )
    has_row_names = False
    if header is not None:
        body = [line for line in body if line.number > header.number]
        if not header.is_comment and max(map(len, rows)) == len(names) + 1:
            # R's write.table has no cell for its row names, where an unnamed last column has an empty one.
            has_row_names = len(text_layout.split(header.text, separator)) < len(
                text_layout.split(probed[0], separator)
            )
            names = ["", *names] if has_row_names else [*names, ""]
    table = _parsed(body, names, separator, text_layout.decimal_mark_of(rows, separator))
    if has_row_names and not _are_row_names(table.iloc[:, 0]):
        raise ValueError(f"the header has {len(names) - 1} names, but the rows have {len(names)} columns")
    return _indexed(table)


def _paramnames(path: Path) -> list[str]:
    """GetDist's and MontePython's chains root_1.txt or root.1.txt have their names in root.paramnames."""
    for root in (path.stem, re.sub(r"[._]\d+$", "", path.stem)):
        if (file := path.with_name(f"{root}.paramnames")).is_file():
            names = [line.text.split()[0].rstrip("*") for line in _lines(file) if not line.is_comment]
            return ["weight", "minuslogpost", *names]
    return []


def _parsed(body: list[Line], names: list[str], separator: str, mark: str) -> pd.DataFrame:
    if not body:
        raise ValueError("there are no rows below the header")
    for line in body:  # pandas would pad a short row, and so move its numbers to other columns
        cells = text_layout.split(line.text, separator)
        if len(cells) < len(names) or "".join(cells[len(names) :]).strip():
            raise ValueError(f"line {line.number} has {len(cells)} cells for {len(names)} names: {line.text[:60]!r}")
    table = pd.read_csv(
        io.BytesIO("\n".join(line.text for line in body).encode()),
        sep=r"\s+" if separator == " " else separator,
        header=None,
        usecols=range(len(names)),
        decimal=mark,
        skipinitialspace=True,
        low_memory=False,
        **_EVERY_DIGIT,
    )
    if len(table) != len(body):
        raise ValueError("a quotation mark is not closed on its own line")
    for place, name in enumerate(names):
        if table[place].dtype.kind not in "fiub" and not _UNNAMED.fullmatch(name):
            table[place] = _numbers_or_text(table[place], name, body, mark)
    return table.set_axis(names, axis=1)


def _numbers_or_text(column: pd.Series, name: str, body: list[Line], mark: str) -> pd.Series:
    """A column that is mostly numbers must be wholly so."""
    cells = column.dropna().astype(str).str.strip()
    is_number = cells.map(lambda cell: text_layout.is_number(cell, mark))
    if is_number.all():
        return cells.str.replace(",", ".").astype(float).reindex(column.index)
    if naming.weights_among([name]) or (is_number | cells.str.fullmatch(_LIKE_A_NUMBER)).mean() >= 0.5:
        row = is_number.idxmin()
        raise ValueError(
            f"line {body[row].number} has {cells[row]!r} in the column {name!r}; write numbers like "
            f"-1234{mark}5, and a missing one as NA"
        )
    return column


def _are_row_names(column: pd.Series) -> bool:
    return column.is_unique and (column.dtype.kind != "f" or bool(np.all(column == column.round())))


def _indexed(table: pd.DataFrame) -> pd.DataFrame:
    labels, variables = {}, []
    for place, (name, column) in enumerate(table.items()):
        is_text, is_unnamed = column.dtype.kind not in "fiub", _UNNAMED.fullmatch(name)
        if is_unnamed and column.dtype.kind == "f" and column.notna().any() and not _are_row_names(column):
            raise ValueError(f"column {place + 1} has numbers but no name")
        if is_unnamed or (_ROW_COUNTERS.fullmatch(name) and _are_row_names(column)):
            continue
        if is_text and not is_place(name):
            warn(f"the column {name!r} holds text, and is left out")
            labels[name] = column
        else:
            variables.append(place)
    table = table.iloc[:, variables]
    return table.set_index(list(labels.values())) if labels else table
