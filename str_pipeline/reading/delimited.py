"""Splits delimited text into a grid of cells."""

import csv
import re
from itertools import dropwhile, islice
from statistics import mode

import numpy as np
import pyarrow as pa
import pyarrow.csv

from str_core import InputError
from str_pipeline.reading import limits
from str_pipeline.reading.cells import PADDING
from str_pipeline.reading.grid import Grid
from str_pipeline.reading.notes import quoted
from str_pipeline.reading.spaced import spaced_rows
from str_pipeline.reading.vocabulary import COMMENT, DATA, MISSING, Kind, has_comment_mark, is_prose, kind_of

_LONGEST_ROW = 2**24
_SEPARATORS = "\t;|,"
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


def split_text(content: bytes, separator: str | None) -> tuple[Grid, str]:
    """Split UTF-8 text with plain line ends, and return its grid and its separator."""
    content = content.rstrip(b"\n\x1a\0")
    lines = content.count(b"\n") + 1
    limits.check_shape(lines, 1)
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*(?=\n)', content):
        separator = separator or declared[1].decode()
        content = content[declared.end() :]  # The line stays, empty, so that rows keep their numbers.
    content = _with_plain_comments(content)
    sample = _sample_lines(content)
    if sample and all(re.fullmatch(r'"(?:[^"]|"")*[,;\t](?:[^"]|"")*"', line) for line in sample):
        # A spreadsheet that did not know the separator has saved each line as one quoted cell.
        content = re.sub(rb'(?m)^"(.*)"$', lambda line: line[1].replace(b'""', b'"'), content)
        sample = _sample_lines(content)
    separator = _checked(separator) if separator else _find_separator(sample)
    if separator == " ":
        return Grid.of_rows(list(spaced_rows(content.decode())), ragged=True), separator
    if b' "' in content or content.count(b'"') % 2 or (grid := _split(content, separator)).height != lines:
        grid = _split(_with_quotes_checked(content, separator), separator)
    return grid, separator


def _checked(separator: str) -> str:
    separator = _SEPARATOR_NAMES.get(separator.lower(), separator)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
        raise InputError(f"--separator must be one ASCII character, tab or space, not {quoted(separator)}.")
    return separator


def _with_plain_comments(content: bytes) -> bytes:
    """Start the comments at the top with #, and replace unpaired quotes that would swallow later lines."""
    comments = re.match(rb"(?:#.*\n+)++|(?:%.*\n+){2,}+", content)
    if comments is None:
        return content
    lines = re.sub(rb"(?m)^%", b"#", comments[0]).split(b"\n")
    closed = (line.replace(b'"', b"'") if line.count(b'"') % 2 else line for line in lines)
    return b"\n".join(closed) + content[comments.end() :]


def _sample_lines(content: bytes) -> list[str]:
    """Sample the lines that are not comments. Below the first of those, a line's key may start with #."""

    def is_comment(line: str) -> bool:
        fields = (field.strip('" ') for field in re.split(f"[{_SEPARATORS}]", line))
        return has_comment_mark(line) and not {Kind.DATE, Kind.NUMBER} <= set(map(kind_of, fields))

    below = dropwhile(is_comment, filter(str.strip, content[:500_000].decode(errors="ignore").split("\n")))
    return [line[:5000] for line in islice(below, 300) if not re.fullmatch(rf"({COMMENT})[^,;|\t]*", line)]


def _find_separator(lines: list[str]) -> str:
    """Find the separator that splits most lines and yields the most dates and numbers."""

    def is_datum(cell: str) -> bool:
        return kind_of(cell.strip(PADDING)) in DATA

    # Sentences have commas and spaces whatever the separator is.
    lines = [
        x for x in lines if not is_prose(x) or any(map(is_datum, re.split(f"[{_SEPARATORS}]", x)))
    ] or lines

    def merit(separator: str) -> tuple[bool, int]:
        rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]
        split = [row for row in rows if len(row) > 1]
        data = sum(is_datum(cell) for row in split for cell in row[:50])
        # A table of a few long lines can have more lines of titles and notes than of data.
        return 2 * len(split) >= len(rows) or data > 2 * len(rows), data

    one_name = len(lines) > 1 and re.fullmatch(r"[^\W\d][^,;\t|]*", lines[0])
    if one_name and all(re.fullmatch(r"-?[\d.]+(,\d+)*", x) or x.lower() in MISSING for x in lines[1:]):
        return ";"  # This is a single column of numbers, so its commas do not separate fields.
    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    has_decimal_commas = all(
        re.search(r"\S  +\S", x) and not re.search(r"\D,|,\D", x) for x in lines if "," in x
    )
    if merits[best][0] and not (best == "," and has_decimal_commas):
        return best
    spaced = sum(
        " " in line.strip() and not re.fullmatch(r'"[^"]*"|\D*\d{1,3}(\s\d{3})*\D*', line) for line in lines
    )
    return " " if 2 * spaced > len(lines) else ","


def _with_quotes_checked(content: bytes, separator: str) -> bytes:
    """Remove the spaces before quoted fields, and refuse a stray quote that would swallow later lines."""

    def checked(field: re.Match[bytes]) -> bytes:
        if not field["end"] or (field["after"] and b"\n" in field[0]):
            row = content.count(b"\n", 0, field.start()) + 1
            raise InputError(
                f"The quoting is broken from row {row}. "
                "Close the quotation mark, or double one that is part of the text."
            )
        return field[0].lstrip(b" ")

    ends = re.escape(separator.encode()) + b"\n"
    return re.sub(
        rb'(?<![^%b]) *+"(?:[^"]++|"")*+(?P<end>"?)(?P<after>[^%b]*)' % (ends, ends), checked, content
    )


def _split(content: bytes, separator: str) -> Grid:
    """Arrow reads rows of one width. Those of other widths are set aside, padded, and read after them."""
    others: list[pyarrow.csv.InvalidRow] = []

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        others.append(row)
        return "skip"

    def read(text: bytes, width: int) -> pa.Table:
        limits.check_shape(content.count(b"\n") + 1, width)
        names = list(map(str, range(width)))
        parsing = {"newlines_in_values": True, "ignore_empty_lines": False, "invalid_row_handler": set_aside}
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(text + b"\n"),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=_LONGEST_ROW),
                pyarrow.csv.ParseOptions(delimiter=separator, **parsing),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
            )
        except pa.ArrowInvalid:
            raise InputError(f"A row is longer than {_LONGEST_ROW:,} bytes. Is this a table?") from None

    middle = content[len(content) // 2 :][:100_000].split(b"\n")[1:]
    width = mode([re.sub(rb'"[^"]*"', b"", line).count(separator.encode()) for line in middle] or [0]) + 1
    table = read(content, width)
    lengths = np.full(len(table) + len(others), width)
    if others:
        lengths[[row.number - 1 for row in others]] = [row.actual_columns for row in others]
        limits.check_shape(len(lengths), most := int(lengths.max()))
        padded = "\n".join(row.text + separator * (most - row.actual_columns) for row in others)
        table = pa.concat_tables([table, read(padded.encode(), most)], promote_options="default")
        table = table.take(np.argsort(lengths != width, kind="stable").argsort())
    return Grid([column.fill_null("").combine_chunks() for column in table.columns], lengths)
