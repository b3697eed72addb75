"""Parses columns of numbers, in whatever national or accounting style they were written."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import InputError
from str_pipeline.reading.cells import SPELLED_FRACTION, TEXT, Cells, as_text, end_to_end, is_text
from str_pipeline.reading.columns import column_kind
from str_pipeline.reading.marks import within_bounds, without_flags, without_text_marks
from str_pipeline.reading.notes import Notes, listed, quoted
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.vocabulary import (
    BOUND,
    CURRENCY,
    DASHES,
    DOTS,
    MISSING,
    SPREADSHEET_ERRORS,
    WITHHELD,
    Kind,
)

_LOOKALIKES = str.maketrans(
    "\u2212\u2013\uff0d\uff0b\uff0e\uff0c\u2019\xa0\u2009\u202f\u066b", "---+.,'   ."
) | {zero + digit: ord("0") + digit for zero in (0xFF10, 0x660, 0x6F0) for digit in range(10)}
_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0}
_TRUTH |= {"wahr": 1.0, "falsch": 0.0, "vrai": 1.0, "faux": 0.0}
_MOST_READ_APART = 30
_SENTINELS = ("-999", "-9999", "-99999", "-999.9", "-99.99", "-999.99", "-9999.9")
# A mark that is also matched by its value. A comma before three digits may separate thousands.
_CODE = re.compile(r"-?\d+(\.\d+|,\d\d?)?([eE][-+]?\d+)?|-?inf")


def _pattern(decimal: str, group: str) -> str:
    thousands = "|".join(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+" for mark in (group, " ", "'"))
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    fraction = rf"(?:[{decimal}]\d*)?"
    return rf"[-+]?(?:(?:{thousands}|{lakhs}){fraction}|(?:\d+{fraction}|[{decimal}]\d+)(?:[eE][-+]?\d+)?)"


_VALID = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def read_numbers(cells: Cells, name: str, options: ReadOptions, notes: Notes) -> np.ndarray:
    """Parse a column. The result is NaN where a cell is missing, and infinite where it is faulty."""
    column = cells.frame[name]
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, copy=True)
    else:
        text, missing = _with_marks_read(cells, as_text(column), options, notes)
        values, written = np.full(len(text), np.nan), text[text != ""]
        if (plain := _plain_numbers(written, options)) is None:
            if (marked := written.str.fullmatch(r".{0,60}[^\d,%$€£]")).any():
                text = without_flags(cells, written[marked], missing, notes).reindex(text.index).fillna(text)
            plain = _parse(cells, text[text != ""], options, notes)
        values[text != ""] = np.where(np.isnan(plain), np.inf, plain)
    for marks, meaning in ((options.missing, np.nan), (options.zero, 0.0)):
        codes = _as_stored(filter(_CODE.fullmatch, marks), column)
        values[np.isin(values, codes) & (np.isfinite(values) | (column.dtype.kind == "f"))] = meaning
    return _without_sentinel(cells, name, values, notes)


def _as_stored(codes: Iterable[str], column: pd.Series) -> np.ndarray:
    """The numbers as the column would hold them. In single precision, -99.99 is a slightly different one."""
    precision = np.float32 if column.dtype == np.float32 else float
    return np.array([code.replace(",", ".") for code in codes], dtype=precision).astype(float)


def read_many_numbers(cells: Cells, names: Sequence[str], options: ReadOptions, notes: Notes) -> np.ndarray:
    """Parse the columns and join them end to end. Those of a very wide table are parsed as one, for speed."""
    if len(names) <= _MOST_READ_APART:
        return np.concatenate([read_numbers(cells, name, options, notes) for name in names])
    label = f"{names[0]} to {names[-1]}"
    joint = replace(cells, frame=cells.frame[[]]).take(np.tile(np.arange(len(cells.frame)), len(names)))
    joint = replace(joint, frame=end_to_end([cells.frame[name] for name in names]).to_frame(label))
    return read_numbers(joint, label, options, notes)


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


def _with_marks_read(
    cells: Cells, text: pd.Series, options: ReadOptions, notes: Notes
) -> tuple[pd.Series, set[str]]:
    """Write marks for zero as 0, and empty those for gaps. Also return the spellings of a gap."""
    lowered = text.str.lower()
    zero, stated = ({mark.lower() for mark in marks} for marks in (options.zero, options.missing))
    if zero & DASHES:
        zero |= DASHES - stated
    missing, dashes = (MISSING | stated) - zero, set(lowered[lowered.isin(DASHES - zero - stated)].unique())
    # Among spellings like NA, a dash is just one more. Beside an office's marks it is reported as a fault.
    if dashes and not lowered.isin(MISSING - DASHES - DOTS - {""}).any() and _withholds_numbers(cells):
        missing, dashes = missing - dashes, set()
    for marks, meaning, written in ((zero, "zero", "0"), (missing - {""}, "missing", "")):
        if (found := lowered.isin(marks)).any():
            spellings = set(lowered[found].unique())
            hint = f" If the dash means zero, give --zero={min(dashes)}" if dashes & spellings else ""
            is_doubtful = spellings & SPREADSHEET_ERRORS or (hint and spellings != dashes)
            (notes.warn if is_doubtful else notes.tell)(
                f"Read {listed(text[found].unique())} in {quoted(text.name)} as {meaning}: "
                f"{cells.tally(found)}.{hint}"
            )
            text = text.mask(found, written)
    return text, set(missing)


def _withholds_numbers(cells: Cells) -> bool:
    """Whether any column of numbers has the marks of a statistical office for what is unknown."""
    marked = (column for _, column in cells.frame.items() if is_text(column) and column.isin(WITHHELD).any())
    return any(column_kind(column) is not Kind.TEXT for column in marked)


def _to_floats(text: pd.Series) -> np.ndarray:
    return pa.array(text).cast(pa.float64()).to_numpy(zero_copy_only=False)


def _plain_numbers(text: pd.Series, options: ReadOptions) -> np.ndarray | None:
    """Parse quickly with Arrow. Return None unless all cells are plain numbers with a decimal point."""
    has_points = text.head(500).str.contains(r"\.(?:\d\d?|\d{4,})$").mean() > 0.1
    if options.decimal == "." or (options.decimal is None and has_points):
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


def _undecorated(text: pd.Series, notes: Notes) -> pd.Series:
    """Remove bounds and currency signs, and write the digits in ASCII and any minus sign in front."""
    fancy = text.str.contains(r"[^0-9.,-]|-$")
    if not fancy.any():
        return text
    odd = text[fancy].str.replace(rf"^{BOUND} *", "", regex=True)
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
    bare = bare.mask((bare == "-") & (odd != "-"), "0")  # The accounting format shows zero as "$ -".
    bare = bare.mask(bare.str.contains(r"\d[.,]-$", na=False), bare.str[:-1] + "00")  # A price like 130,-.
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
    # So does 5.905 among the likes of 5669.
    whole = text[text.str.fullmatch(r"\d{4,6}")].astype(float).median()
    crosses_thousand |= 0.1 < marked.str.replace(r"\D", "", regex=True).astype(float).median() / whole < 10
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
    coded = np.isin(values, _as_stored(_SENTINELS, cells.frame[name]))
    if not coded.any() or (values[~coded] < values[coded].max() / 2).any():
        return values
    named = _as_stored(re.findall(r"-9+(?:[.,]\d+)?\b", cells.preamble), cells.frame[name])
    for code in np.unique(values[coded]):
        outcome = f"a value. If it marks a gap, give --missing={code:g}"
        if code in named:
            outcome = "missing, since the text above the table names it."
        notes.warn(f"Read {code:g} in {quoted(name)} ({cells.tally(pd.Series(values == code))}) as {outcome}")
    return np.where(coded & np.isin(values, named), np.nan, values)
