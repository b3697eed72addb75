"""Splits text whose fields are separated by spaces, and often lined up in columns, into rows of cells."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress, pairwise, takewhile

import numpy as np

from str_pipeline.reading.rows import Row, are_full, names_time
from str_pipeline.reading.vocabulary import COMMENT, Kind, is_prose, kind_of

# A word ends at a space, except between a date and its clock time. A phrase ends at two spaces.
_WORD = re.compile(r'"[^"]*"|[^ ]+(?:(?<=\d) +\d\d?:\d\d[^ ]*)?(?:(?<=:\d\d) [AP]M\b)?')
_PHRASE = re.compile(r'"[^"]*"|[^ ]+(?: [^ ]+)*')
_SAMPLE_LINES = 1000

Span = tuple[int, int]


@dataclass(frozen=True)
class _Layout:
    """How the lines of one table are cut.

    Attributes:
        field: What one field looks like.
        width: How many fields most lines of data have.
        columns: Where the columns start and end, if they line up but some lines have other counts.
        has_wide_gaps: Whether the lines of data have runs of spaces between their fields.
    """

    field: re.Pattern[str]
    width: int
    columns: list[Span]
    has_wide_gaps: bool


def spaced_rows(text: str) -> Iterator[Row]:
    """Yield a row for each line. A title, a sentence or a comment becomes a single cell."""
    lines = text.expandtabs().split("\n")
    for start, stop in _tables(lines):
        block = lines[start:stop]
        is_data = _lines_of_data(block)
        # The data starts at two successive lines of it, since a title with a number in it stands alone.
        filled = [i for i, line in enumerate(block) if line.strip()]
        first = next((i for i, below in pairwise(filled) if is_data[i] and is_data[below]), None)
        if first is None:
            first = max(compress(range(len(block)), is_data), default=0)
        headings = set(block[:first])
        data = list(compress(block[first:], is_data[first:]))
        layout = _layout(data or block, headings)
        for line, holds_data in zip(block, is_data, strict=True):
            if (holds_data and line not in headings) or not data:
                cells = _data_cells(line, layout)
            elif line in headings or _figures(line) or names_time(line.split()):
                cells = _heading_cells(line, layout)
            else:
                cells = [line]  # Words under the header are a remark, however many they are.
            yield [cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell for cell in cells]


def _is_figure(word: str) -> bool:
    return kind_of(word.strip('"')) is not Kind.TEXT


def _figures(line: str) -> int:
    """How many of a line's words are numbers, dates or gaps. A sentence has none."""
    words = _WORD.findall(line)
    count = sum(map(_is_figure, words))
    return 0 if 2 * count <= len(words) and _is_sentence(line) else count


def _is_sentence(line: str) -> bool:
    """Whether a line is prose. Data may have a long name or a remark too, but also has several figures."""
    phrases = _PHRASE.findall(re.sub(r'"[^"]*"', "_", line))
    if not any(is_prose(phrase) and (len(phrases) == 1 or phrase.count(" ") > 4) for phrase in phrases):
        return False
    return sum(map(_is_figure, phrases)) < 2 and not all(map(_is_figure, line.split()[:2]))


def _tables(lines: list[str]) -> Iterator[Span]:
    """Yield the span of lines of each table.

    Words after an empty line start a new table with columns of its own, unless they repeat the header.
    """
    starts = [
        i
        for i, line in enumerate(lines)
        if i and line.strip() and not lines[i - 1].strip() and not _figures(line)
    ]
    start = 0
    for at in starts:
        follows_data = sum(bool(_figures(line)) for line in lines[max(start, at - 20) : at]) > 1
        top = {line for line in lines[start : min(at, start + 20)] if len(line.split()) > 1}
        if follows_data and top.isdisjoint(lines[at : at + 3]):
            yield start, at
            start = at
    yield start, len(lines)


def _lines_of_data(lines: list[str]) -> list[bool]:
    # Under the comments at the top, a key may start with a comment mark.
    comments = len(list(takewhile(lambda line: re.match(rf" *({COMMENT}|$)", line), lines)))
    counts = [0] * comments + [_figures(line) for line in lines[comments:]]
    return are_full(counts)


def _layout(data: list[str], headings: set[str]) -> _Layout:
    sample = data[:: len(data) // _SAMPLE_LINES + 1]
    words, phrases = (Counter(len(field.findall(line)) for line in sample) for field in (_WORD, _PHRASE))
    width, phrase_width = words.most_common(1)[0][0], phrases.most_common(1)[0][0]
    if len(phrases) == 1 and 1 < phrase_width < max(words):
        # Phrases are the fields if the header says so, or if they hold names and it does not say otherwise.
        is_headed_so = any(len(_PHRASE.findall(line)) == phrase_width for line in headings)
        has_joined_numbers = all(_is_figure(word) for word in _WORD.findall(sample[0]))
        is_headed_by_words = any(len(_WORD.findall(line)) == width for line in headings)
        if is_headed_so or (not has_joined_numbers and not (len(words) == 1 and is_headed_by_words)):
            return _Layout(_PHRASE, phrase_width, [], has_wide_gaps=True)
    uneven = [line for line in data if len(_WORD.findall(line)) != width]
    columns = _columns([*sample, *uneven[:_SAMPLE_LINES]])
    return _Layout(
        _WORD, width, columns if uneven or len(columns) == width else [], has_wide_gaps=1 not in phrases
    )


def _cells_with_places(line: str) -> list[Span]:
    """The spans of a line's cells. A name of several words is one cell, as is a number with its flag."""
    spans: list[Span] = []
    for word in _WORD.finditer(line):
        if spans and word.start() == spans[-1][1] + 1 and not _is_figure(word[0]):
            before = line[slice(*spans[-1])]
            if not _is_figure(before) or _is_figure(f"{before} {word[0]}"):
                spans[-1] = (spans[-1][0], word.end())
                continue
        spans.append(word.span())
    return spans


def _columns(lines: list[str]) -> list[Span]:
    """The spans between the positions that are blank in every line, or none if one would hold two cells."""
    places = [_cells_with_places(line) for line in lines]
    used = np.zeros(max(map(len, lines)) + 2, dtype=np.int8)
    for start, end in {span for spans in places for span in spans}:
        used[start + 1 : end + 1] = 1
    edges = np.flatnonzero(np.diff(used))
    starts, ends = edges[::2], edges[1::2]
    for spans in places:
        if (np.diff(np.searchsorted(starts, [start for start, _ in spans], side="right")) == 0).any():
            return []
    return list(zip(starts.tolist(), ends.tolist(), strict=True))


def _placed(line: str, spans: list[Span], layout: _Layout) -> Row:
    """Put each piece of a line into the column that it overlaps most, or is nearest to."""
    cells = [""] * len(layout.columns)
    for start, end in spans:
        overlaps = [min(end, right) - max(start, left) for left, right in layout.columns]
        at = overlaps.index(max(overlaps))
        cells[at] = f"{cells[at]} {line[start:end]}".lstrip()
    while len(cells) > layout.width and not cells[-1]:
        cells.pop()
    return cells


def _data_cells(line: str, layout: _Layout) -> Row:
    fields = layout.field.findall(line)
    if len(fields) == layout.width == len(layout.columns):
        return fields
    if not layout.columns:
        is_too_long = len(fields) > layout.width
        return [line[start:end] for start, end in _cells_with_places(line)] if is_too_long else fields
    return _placed(line, _cells_with_places(line), layout)


def _heading_cells(line: str, layout: _Layout) -> Row:
    mark = re.match(rf" *({COMMENT}) *", line)
    text = " " * mark.end() + line[mark.end() :] if mark else line
    words, phrases = _WORD.findall(text), _PHRASE.findall(text)
    if _is_sentence(text):
        return [line]
    if len(phrases) == 1 and layout.has_wide_gaps and _figures(text) and not names_time(words[:1]):
        return [line]  # Such as a page number.
    width = len(layout.columns) or layout.width
    cells = next((pieces for pieces in (words, phrases) if len(pieces) == width), None)
    if cells is None and layout.columns and (len(phrases) > 1 or len(words) == layout.width):
        cells = _placed(text, [word.span() for word in _WORD.finditer(text)], layout)
        if len(words) == layout.width > sum(map(bool, cells)):
            cells = words  # The header is not lined up with the data.
    if mark:  # Only a comment that names every column is taken apart.
        if not cells or not all(cells[: layout.width]) or not (len(phrases) > 1 or names_time(cells)):
            return [line]
        return [cell.rstrip(",") for cell in (f"# {cells[0]}", *cells[1:])]
    if cells is None and (names_time(words) or line.startswith('"')):
        return words  # This header does not match the data, which `layout` will report.
    return cells or [line]
