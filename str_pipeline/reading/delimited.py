"""Splits delimited text into a grid of cells."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import dropwhile, islice

import pyarrow as pa
import pyarrow.csv

from str_core import InputError
from str_pipeline.reading import limits
from str_pipeline.reading.cells import PADDING
from str_pipeline.reading.grid import Grid
from str_pipeline.reading.notes import quoted
from str_pipeline.reading.spaced import spaced_rows
from str_pipeline.reading.vocabulary import COMMENT, DATA, MISSING, has_comment_mark, is_prose, kind_of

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
        return Grid.of_rows(spaced_rows(content.decode()), ragged=True), separator
    grid = _split_regular(content, separator, lines)
    return (_split_ragged(content, separator, lines) if grid is None else grid), separator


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
    lines = filter(str.strip, content[:500_000].decode(errors="ignore").split("\n"))
    below = dropwhile(has_comment_mark, lines)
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


def _split_regular(content: bytes, delimiter: str, lines: int) -> Grid | None:
    """Split quickly with Arrow. Return None unless every line is one row and all have the same width."""
    if b'"' in content and (b' "' in content or content.count(b'"') % 2):
        return None
    end = content.find(b"\n")
    most = content.count(delimiter.encode(), 0, end if end >= 0 else None) + 1
    limits.check_shape(lines, most)
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content + b"\n"),
            pyarrow.csv.ReadOptions(autogenerate_column_names=True, use_threads=False, block_size=1 << 24),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types={f"f{i}": pa.large_string() for i in range(most)}),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != lines:
        return None
    return Grid.of_table(table)


class _BrokenQuoting(InputError):
    pass


def _split_ragged(content: bytes, delimiter: str, lines: int) -> Grid:
    try:
        return Grid.of_rows(_rows(content, delimiter, strict=True), ragged=True)
    except _BrokenQuoting as error:
        # A stray quote is harmless, unless it swallowed lines or the file ends inside the quotation.
        if "end of data" not in str(error):
            grid = Grid.of_rows(_rows(content, delimiter, strict=False), ragged=True)
            if grid.height == lines:
                return grid
        raise InputError(str(error)) from None


def _rows(content: bytes, delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    text = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    count = 0
    try:
        for row in csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=strict):
            count += 1
            yield row
    except csv.Error as error:
        raise _BrokenQuoting(
            f"The quoting is broken from row {count + 1} ({error}). "
            "Close the quotation mark, or double one that is part of the text."
        ) from None
