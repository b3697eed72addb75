"""Finds the rows that make a series unusable, and says what is wrong with them.

The frames here have a code for each row's `series`, and its `row` among the cells.
"""

import re
import shlex
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from str_pipeline.reading.cells import Cells, as_text
from str_pipeline.reading.columns import EXTRA, Roles
from str_pipeline.reading.notes import Notes, counted, quoted
from str_pipeline.reading.stamps import elapsed
from str_pipeline.reading.vocabulary import DASHES

_LEAST_ROWS = 6
# A wrong year moves a stamp by at least this many microseconds. Shorter gaps are ordinary.
_LEAST_SLIP = 180 * 86_400e6
_VAST_IN_STEPS = 1_000_000
_FAR_IN_SPANS = 5
_FAR_IN_STEPS = 1000
_ALWAYS_TOO_FAR_IN_STEPS = 500_000


def faulty_rows(long: pd.DataFrame, cells: Cells, roles: Roles, per: str | None) -> dict[int, str]:
    """The first fault of each series that has any, with its remedy."""
    reasons: dict[int, str] = {}

    def firsts(bad: pd.Series | np.ndarray) -> Iterator[tuple[int, int, int, str]]:
        """Each series with `bad` rows, with the position, the row and the place of the first."""
        positions = np.flatnonzero(bad)
        found = np.unique(long["series"].to_numpy()[positions], return_index=True, return_counts=True)
        for code, first, count in zip(*(array.tolist() for array in found), strict=True):
            if code not in reasons:
                row = long["row"].iloc[positions[first]]
                more = f" (the first of {counted(count, 'such row')})" * (count > 1)
                yield code, positions[first], row, cells.where(row) + more

    readable = long["ds"].first_valid_index()
    for code, _, row, place in firsts(long["ds"].isna()):
        reasons[code] = _time_fault(cells, roles.time, row, place, readable)
    if roles.keys:
        is_keyless = np.logical_and.reduce([as_text(cells.frame[key]) == "" for key in roles.keys])
        for code, _, _, place in firsts(is_keyless[long["row"]]):
            remedy = "Fill in the key on every row; merged cells leave all but the first empty."
            reasons[code] = f"{quoted(roles.keys[0])} is empty in {place}. {remedy}"
    for wanted, name in roles.extras.items():
        if (column := long[EXTRA + wanted]).dtype.kind == "f":
            for code, _, row, place in firsts(np.isinf(column)):
                reasons[code] = _number_fault(cells, name, row, place)
            for code, _, _, place in firsts((column < 0) & (wanted == per)):
                remedy = "Correct it, or name it with --missing if it marks a gap."
                reasons[code] = f"The denominator {quoted(name)} is negative in {place}. {remedy}"
    for code, position, row, place in firsts(np.isinf(long.get("y", 0))):
        reasons[code] = _number_fault(cells, roles.values[position // len(cells.frame)], row, place)
    return reasons


def written_time(cells: Cells, names: Sequence[str], row: int) -> str:
    return " ".join(as_text(cells.frame[name].iloc[[row]]).iloc[0] for name in names).strip()


def _time_fault(cells: Cells, names: Sequence[str], row: int, place: str, readable: int | None) -> str:
    written, place = written_time(cells, names, row), f"{' and '.join(map(quoted, names))}, {place}"
    if not written:
        return f"The time is empty in {place}. Fill it in, or delete the row."
    fault = f"{quoted(written)} in {place}, is not a valid time"
    if re.fullmatch(r"\d{4}\D*(53|54|00?)", written):
        pattern = re.sub(r"\d{4}(\D*)\d+", r"%Y\1%U", written)
        return (
            f"{fault}. If each new year cuts a week in two, give --time-format {shlex.quote(pattern)} "
            "(%W for weeks from Monday) and --repeats. Otherwise correct the row."
        )
    if readable is not None:
        example = quoted(written_time(cells, names, readable))
        return f"{fault}, or is not written like {example}. Correct it, or delete the row."
    if re.match(r"1\d\d\W\d\d?\W\d|[^\W\d]{1,2}\W?\d\d?[./年]\d", written):
        return f"{fault}. If these are era dates, write their years in full, as in 2019-01-31."
    return f"{fault}. Describe it with --time-format, or name another column with --time."


def _number_fault(cells: Cells, name: str, row: int, place: str) -> str:
    written = str(cells.frame[name].iloc[row])
    fault, mark = "is not a number", shlex.quote(written[:60])
    remedy = f"Correct it; or, if it marks a gap, give --missing={mark}"
    if written in DASHES:
        fault = "may mean zero, since the table has other marks for what is unknown"
        remedy = f"Give --zero={mark} if it does, or else --missing={mark}"
    elif re.fullmatch(r"(?i)[-+]?(inf|infinity|∞|[\d.]+e\+?\d{3,})", written):
        fault = "is infinite"
    elif re.fullmatch(r"[-\d]*[.,][\d.,]*", written):
        remedy = "Correct it, or give --decimal if it shows the decimal mark of the others too."
    elif re.search(r"\d", written):  # Advising --missing would throw away a real number.
        remedy = "Write it as a plain number, in the unit of the others."
    return f"{quoted(written)} in {quoted(name)}, {place}, {fault}. {remedy}"


def find_strays(long: pd.DataFrame, cells: Cells, notes: Notes) -> dict[int, str]:
    """Return the reason to fail each sorted series that stray stamps would stretch into a mostly empty grid.

    The bulk of a series is all but the outer 2% of its rows at each end. A stamp that is further from the
    bulk than the bulk is long gets a warning. One that is very much further fails the series, and so does a
    vast gap within the bulk.
    """
    series, stamps = long["series"].to_numpy(), long["ds"]
    time, slip = elapsed(stamps).astype(float), _LEAST_SLIP if stamps.dtype.kind == "M" else 0.0
    starts = np.flatnonzero(np.diff(series, prepend=-1))
    ends = np.append(starts[1:], len(series))[: len(starts)] - 1
    gaps, reasons, warnings = np.diff(time, prepend=0), {}, []
    gaps[starts] = 0

    def place(at: int) -> str:
        return f"{stamps.iloc[at]} in {cells.where(long['row'].iloc[at])}"

    widest, sizes = np.maximum.reduceat(gaps, starts), ends - starts + 1
    is_suspect = (sizes > 3) & (widest * sizes > 2 * (time[ends] - time[starts])) & (widest * sizes >= slip)
    for start, end in zip(starts[is_suspect].tolist(), ends[is_suspect].tolist(), strict=True):
        size, outer = end - start + 1, max(1, (end - start + 1) // 50)
        low, high, jump = start + outer, end - outer, start + int(gaps[start : end + 1].argmax())
        distance, at = max((time[low] - time[start], start), (time[end] - time[high], end))
        span, others = time[high] - time[low], time[end] - time[start] - gaps[jump]
        steps = distance * (high - low) / span if span and size >= _LEAST_ROWS and distance >= slip else 0
        if steps > _ALWAYS_TOO_FAR_IN_STEPS or (steps and distance > span):
            finding = (
                f"The time {place(at)} is far from the rest of its series, which is mostly from "
                f"{stamps.iloc[low]} to {stamps.iloc[high]}. Is the year mistyped?"
            )
            if steps > _ALWAYS_TOO_FAR_IN_STEPS or (
                steps > _FAR_IN_STEPS and distance > _FAR_IN_SPANS * span
            ):
                reasons[int(series[start])] = f"{finding} Correct the row, or delete it."
                continue
            warnings.append(finding)
        if gaps[jump] >= slip and gaps[jump] * (size - 2) > _VAST_IN_STEPS * others > 0:
            reasons[int(series[start])] = (
                f"The time jumps from {place(jump - 1)} to {place(jump)}, over a million steps. Is a year "
                "mistyped? Correct the rows, or make two series of them."
            )
    if warnings:
        notes.warn(warnings[0])
    return reasons
