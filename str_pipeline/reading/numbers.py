"""Parses columns of numbers, in whatever national or accounting style they were written."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import InputError
from str_pipeline.reading.cells import SPELLED_FRACTION, TEXT, Cells, as_text, end_to_end, is_text
from str_pipeline.reading.marks import within_bounds, without_bounds, without_flags, without_text_marks
from str_pipeline.reading.notes import Notes, listed, quoted
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.vocabulary import CURRENCY, MISSING, SPREADSHEET_ERRORS

_LOOKALIKES = str.maketrans(
    "\u2212\u2013\uff0d\uff0b\uff0e\uff0c\u2019\xa0\u2009\u202f\u066b", "---+.,'   ."
) | {zero + digit: ord("0") + digit for zero in (0xFF10, 0x660, 0x6F0) for digit in range(10)}
_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0}
_TRUTH |= {"wahr": 1.0, "falsch": 0.0, "vrai": 1.0, "faux": 0.0}
_MOST_READ_APART = 30
_SENTINELS = (-999.0, -9999.0, -99999.0, -999.9, -99.99, -999.99, -9999.9)


def _pattern(decimal: str, group: str) -> str:
    thousands = "|".join(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+" for mark in (group, " ", "'"))
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    fraction = rf"(?:[{decimal}]\d*)?"
    return rf"[-+]?(?:(?:{thousands}|{lakhs}){fraction}|(?:\d+{fraction}|[{decimal}]\d+)(?:[eE][-+]?\d+)?)"


_VALID = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass(frozen=True)
class Numbers:
    """A parsed column. `bad` marks text and infinities. `values` is NaN where a cell is bad or missing."""

    values: np.ndarray
    bad: np.ndarray


def read_numbers(cells: Cells, name: str, options: ReadOptions, notes: Notes) -> Numbers:
    column = cells.frame[name]
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, copy=True)
        missing = np.isnan(values)
    else:
        text = as_text(column)
        spellings = {*MISSING, *(word.lower() for word in options.missing)}
        missing = _missing(cells, text, spellings, notes)
        values = np.full(len(text), np.nan)
        plain = _plain_numbers(text[~missing], options)
        if plain is None:
            marked = ~missing & text.str.fullmatch(r".{0,60}[^\d,%$€£]").to_numpy()
            if marked.any():
                text = text.mask(marked, without_flags(cells, text[marked], spellings, notes))
                missing = missing | (text == "").to_numpy()
        values[~missing] = _parse(cells, text[~missing], options, notes) if plain is None else plain
    codes = [float(code) for code in options.missing if re.fullmatch(r"-?\d+(\.\d+)?|-?inf", code)]
    missing = missing | np.isin(values, codes)
    bad = ~missing & ~np.isfinite(values)
    values[missing | bad] = np.nan
    return Numbers(_without_sentinel(cells, name, values, notes), bad)


def read_many_numbers(
    cells: Cells, names: Sequence[str], options: ReadOptions, notes: Notes
) -> Iterator[tuple[str, Numbers]]:
    """Yield each name with its numbers. The columns of a very wide table are parsed as one, for speed."""
    if len(names) <= _MOST_READ_APART:
        yield from ((name, read_numbers(cells, name, options, notes)) for name in names)
        return
    height, label = len(cells.frame), f"{names[0]} to {names[-1]}"
    joint = replace(cells, frame=cells.frame[[]]).take(np.tile(np.arange(height), len(names)))
    joint = replace(joint, frame=end_to_end([cells.frame[name] for name in names]).to_frame(label))
    numbers = read_numbers(joint, label, options, notes)
    yield from zip(
        names, map(Numbers, numbers.values.reshape(-1, height), numbers.bad.reshape(-1, height)), strict=True
    )


def read_truth(column: pd.Series) -> np.ndarray | None:
    """Parse a column of true and false, or return None if it holds anything else.

    The result is boolean, or has 0, 1 and NaN if some cells are missing.
    """
    if column.dtype.kind == "b":
        return column.to_numpy()
    if not is_text(column):
        return None
    words = column.str.lower()
    if not words.isin(_TRUTH).any() or not words.isin([*_TRUTH, *MISSING]).all():
        return None
    values = words.map(_TRUTH).to_numpy(dtype=float)
    return values if np.isnan(values).any() else values.astype(bool)


def _missing(cells: Cells, text: pd.Series, spellings: set[str], notes: Notes) -> np.ndarray:
    lowered = text.str.lower()
    missing = lowered.isin(spellings).to_numpy()
    spelled = missing & (text != "")
    if spelled.any():
        report = notes.warn if lowered[missing].isin(SPREADSHEET_ERRORS).any() else notes.tell
        report(
            f"Read {listed(text[spelled].unique())} in {quoted(text.name)} as missing: "
            f"{cells.tally(spelled)}."
        )
    return missing


def _to_floats(text: pd.Series) -> np.ndarray:
    return pa.array(text).cast(pa.float64()).to_numpy(zero_copy_only=False)


def _plain_numbers(text: pd.Series, options: ReadOptions) -> np.ndarray | None:
    """Parse quickly with Arrow. Return None unless all cells are plain numbers with a decimal point."""
    if options.decimal == "." or (options.decimal is None and _plainly_has_points(text)):
        with suppress(pa.ArrowInvalid):
            return _to_floats(text)
    return None


def _parse(cells: Cells, written: pd.Series, options: ReadOptions, notes: Notes) -> np.ndarray:
    text = _undecorated(written, notes)
    valid = _valid_under(text)
    decimal = options.decimal or _decimal_mark(cells, text, valid, notes)
    usable = text[valid[decimal]].str.replace("[ ',]" if decimal == "." else "[ '.]", "", regex=True)
    values = np.full(len(text), np.nan)
    values[valid[decimal]] = _to_floats(usable.str.replace(",", "."))
    # Numbers that the source stored as numbers always have a decimal point, whatever its text has.
    if cells.typed:
        own = written.str.fullmatch(SPELLED_FRACTION).to_numpy()
        values[own] = _to_floats(written[own])
    return within_bounds(cells, written, values, notes)


def _plainly_has_points(text: pd.Series) -> bool:
    return text.head(500).str.contains(r"\.(?:\d\d?|\d{4,})$").mean() > 0.1


def _undecorated(text: pd.Series, notes: Notes) -> pd.Series:
    """Remove bounds and currency signs, and write the digits in ASCII and any minus sign in front."""
    fancy = text.str.contains(r"[^0-9.,-]|-$")
    if not fancy.any():
        return text
    odd = without_bounds(text[fancy])
    if odd.str.contains(r"[^\x00-\x7f]").any():
        odd = odd.str.translate(_LOOKALIKES)
    odd = without_text_marks(odd)
    bare = odd.str.replace(rf"^([-+(]?) *{CURRENCY} *", r"\1", regex=True)
    bare = bare.str.replace(rf" *{CURRENCY}([-)]?)$", r"\1", regex=True)
    signed = (bare != odd) & bare.str.contains(r"\d")
    signs = sorted(set(odd[signed].str.replace(r"[-+()\d ,.']", "", regex=True)))
    if len(signs) > 1 or (signs == ["%"] and signed.sum() < len(text)):
        notes.warn(f"{quoted(text.name)} mixes units ({listed(signs)}); its numbers were read unconverted.")
    elif signs:
        notes.tell(f"Read the numbers in {quoted(text.name)} without their {listed(signs)}.")
    bare = bare.mask(bare == "-", "0")  # The accounting format shows zero as "$ -".
    bare = bare.str.replace(r"^\( *([^-+]*?) *\)$|^([^-+]+?) *-$|^- +(.*)$", r"-\1\2\3", regex=True)
    return text.mask(fancy, bare.astype(TEXT))


def _valid_under(text: pd.Series) -> dict[str, np.ndarray]:
    """For each decimal mark, which cells are valid numbers under it."""
    return {mark: text.str.fullmatch(pattern).to_numpy() for mark, pattern in _VALID.items()}


def _only_under(valid: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For each decimal mark, which cells are valid under it but not under the other."""
    return {".": valid["."] & ~valid[","], ",": valid[","] & ~valid["."]}


def _decimal_mark(cells: Cells, text: pd.Series, valid: dict[str, np.ndarray], notes: Notes) -> str:
    """Infer the decimal mark from the cells that only one mark can explain, or else from the context."""
    name = quoted(text.name)
    only = _only_under(valid)
    shown = max(only, key=lambda mark: only[mark].sum())
    evidence = text[only[shown]]
    marked = text[valid["."] & valid[","] & text.str.contains("[.,]")]
    # A few cells that could be typing errors must not rescale all the others.
    if 20 * len(evidence) >= len(marked) or (evidence.str.count("[.,]") > 1).any():
        if shown == ",":
            notes.tell(f"Read {name} with a decimal comma.")
        return shown
    decimal = _mark_from_context(cells, text, marked)
    if len(evidence) and decimal != shown:
        decimal = None
    example = marked.iloc[0]
    if decimal is None:
        raise InputError(
            f"{quoted(example)} in {name}, {cells.where(marked.index[0])}, could have a decimal mark or a "
            "thousands separator, and nothing else settles it. Give --decimal . or --decimal ,"
        )
    if decimal not in example:
        other = "," if decimal == "." else "."
        notes.tell(
            f"Read {quoted(example)} in {name} as {example.replace(other, '')}. "
            f"If it is a fraction, give --decimal {other}"
        )
    return decimal


def _mark_from_context(cells: Cells, text: pd.Series, marked: pd.Series) -> str | None:
    """Infer the decimal mark of a column in which every mark has exactly three digits after it."""
    seen = {mark for mark in ".," if marked.str.contains(mark, regex=False).any()}
    if len(seen) > 1:
        return None
    (mark,) = seen
    # A format that shows 987 without decimals would not show 1.012 with three, so that suggests thousands.
    crosses_thousand = text.str.fullmatch(r"-?\d{3}").any() and marked.str.fullmatch(r"-?\d.\d{3}").any()
    point_is_usual = cells.separator in (",", None)
    if point_is_usual and mark == ".":
        return None if crosses_thousand else "."
    if crosses_thousand and len(marked) >= 5:
        return "," if mark == "." else "."
    neighbours = _marks_of_neighbours(cells, str(text.name))
    if len(neighbours) == 1:
        return neighbours.pop()
    return "." if point_is_usual else None


def _marks_of_neighbours(cells: Cells, name: str) -> set[str]:
    others = [column.head(200) for other, column in cells.frame.iloc[:, :50].items() if other != name]
    evidence = (_only_under(_valid_under(column)) for column in others if is_text(column))
    return {mark for only in evidence for mark in only if only[mark].any()}


def _without_sentinel(cells: Cells, name: str, values: np.ndarray, notes: Notes) -> np.ndarray:
    """Treat a code like -999 as missing if the text above the table names it, and otherwise warn of it.

    Only codes that lie far below all the other values are considered.
    """
    coded = np.isin(values, _SENTINELS)
    if not coded.any() or (values[~coded] < values[coded].max() / 2).any():
        return values
    named = [float(code.replace(",", ".")) for code in re.findall(r"-9+(?:[.,]\d+)?\b", cells.preamble)]
    for code in np.unique(values[coded]):
        found = pd.Series(values == code)
        if code in named:
            notes.warn(
                f"Read {code:g} in {quoted(name)} as missing, since the text above the table names it: "
                f"{cells.tally(found)}."
            )
        else:
            notes.warn(
                f"{quoted(name)} has {code:g} in {cells.where(found.idxmax())}, which was read as a value. "
                f"If it marks a gap, give --missing={code:g}"
            )
    return np.where(coded & np.isin(values, named), np.nan, values)
