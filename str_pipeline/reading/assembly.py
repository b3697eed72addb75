"""Builds the long table of series from cells. A faulty row fails only its own series."""

import re
import shlex
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading import limits
from str_pipeline.reading.cells import EXACT_BELOW, TEXT, Cells, as_text
from str_pipeline.reading.columns import Roles, assign_roles, column_kind
from str_pipeline.reading.counting import counted_stamps
from str_pipeline.reading.crosstabs import unpivot
from str_pipeline.reading.hidden_series import warn_of_blocks
from str_pipeline.reading.notes import Notes, counted, quoted
from str_pipeline.reading.numbers import Numbers, read_many_numbers, read_numbers, read_truth
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.periods import Period, finest_periods
from str_pipeline.reading.repeats import settle_repeats
from str_pipeline.reading.stamps import Stamps, elapsed, read_stamps
from str_pipeline.reading.strays import find_strays
from str_pipeline.reading.table import SeriesTable, join_keys
from str_pipeline.reading.vocabulary import MISSING, TOTAL, Kind
from str_pipeline.reading.zones import named_zone

_OWN_COLUMNS = ("unique_id", "ds", "y")
_NO_KEY = "(no key)"

# Takes the position of a faulty row, and returns the fault and its remedy.
Describe = Callable[[int], tuple[str, str]]


class NoUsableSeries(InputError):
    """Every series of a table has a fault."""

    failures: dict[str, str]


@dataclass
class _Faults:
    """The first reason for failure that was found for each series, by the series' code."""

    reasons: dict[int, str] = field(default_factory=dict)

    def add(self, series: np.ndarray, bad: np.ndarray, describe: Describe) -> None:
        rows = np.flatnonzero(bad)
        if not len(rows):
            return
        for code, first, count in zip(
            *np.unique(series[rows], return_index=True, return_counts=True), strict=True
        ):
            if code not in self.reasons:
                more = f" (the series has {counted(int(count), 'such row')})" if count > 1 else ""
                fault, remedy = describe(int(rows[first]))
                self.reasons[int(code)] = f"{fault}{more}. {remedy}"


def assemble(
    cells: Cells,
    options: ReadOptions,
    extra_columns: Sequence[str],
    notes: Notes,
    *,
    needs_value: bool = True,
    is_excerpt: bool = False,
) -> SeriesTable:
    """Find the roles of the columns, parse them, and return the series that can be used.

    With `is_excerpt` the rows are only the newest of a source, so a series need not have a value among them.
    """
    if cells.frame.empty:
        raise InputError("There are no data rows.")
    if options.timezone is not None:
        named_zone(options.timezone)
    as_given = cells
    cells, settled = unpivot(cells, options, notes)
    roles = assign_roles(cells, settled, extra_columns, notes, needs_value=needs_value)
    limits.check_shape(len(cells.frame) * max(1, len(roles.values)), 3 + len(roles.keys) + len(roles.extras))
    inferred = {"time": roles.time, "id": roles.keys, "value": () if options.wide else roles.values}
    reported = options.model_copy(update=inferred if cells is as_given else {"id": roles.keys})

    cells, stamps = _timed_rows(cells, roles, settled, notes)
    _warn_of_rounded_keys(cells, roles.keys, notes)
    group, groups = key_groups(cells, roles.keys)
    if stamps is None:
        positions = pd.Series(group).groupby(group).cumcount().to_numpy()
        stamps = Stamps.of(counted_stamps(positions, settled, notes))
    if settled.repeats is None and stamps.values.notna().all() and not np.ptp(stamps.periods):
        warn_of_blocks(elapsed(stamps.values), group, cells, roles, notes)
    is_wide = needs_value and (settled.wide or len(roles.values) > 1)
    labels = _labels(groups, roles, is_wide)
    faults = _Faults()
    long, extra_names = _long_rows(cells, roles, stamps.values, group, settled, notes, faults)

    long = finest_periods(long[~long["series"].isin(faults.reasons)], stamps.periods, cells, notes)
    rank = labels["unique_id"].argsort().argsort().to_numpy()
    order = np.lexsort((elapsed(long["ds"]), rank[long["series"]]))
    per = next((column for column, name in extra_names.items() if name == options.per), None)
    long = settle_repeats(long.take(order).reset_index(drop=True), cells, roles, settled, notes, per)
    if needs_value and not is_excerpt:
        valued = np.bincount(long["series"], long["y"].notna(), minlength=len(labels))
        for code in np.flatnonzero(valued == 0):
            name = quoted(roles.values[code // len(groups)])
            faults.reasons.setdefault(
                int(code), f"There are no values: {name} is empty or missing in every row."
            )
        faults.reasons = find_strays(long, cells, notes) | faults.reasons
        long = long[~long["series"].isin(faults.reasons)].reset_index(drop=True)

    failures = dict(
        sorted((labels["unique_id"].iloc[code], reason) for code, reason in faults.reasons.items())
    )
    if long.empty:
        name, reason = next(iter(failures.items()))
        error = NoUsableSeries(
            reason
            if len(failures) == 1
            else f"None of the {len(failures):,} series can be used. {quoted(name)}: {reason}"
        )
        error.failures = failures
        raise error
    data = long.drop(columns=["series", "row"]).rename(columns=extra_names)
    frame = pd.concat(
        [
            labels.take(long["series"]).reset_index(drop=True),
            data.drop(columns=labels.columns, errors="ignore"),
        ],
        axis=1,
    )
    keyed = bool(roles.keys) or is_wide
    return SeriesTable(
        frame,
        tuple(labels.columns[1:]),
        tuple(notes.sentences),
        failures,
        keyed,
        tuple(notes.warnings),
        reported.model_copy(update={"date_order": options.date_order or notes.date_order}),
        tuple(as_given.frame.columns),
    )


def _timed_rows(
    cells: Cells, roles: Roles, options: ReadOptions, notes: Notes
) -> tuple[Cells, Stamps | None]:
    """Leave out totals and other rows that are not data. Return the rest, with their stamps if any."""
    if not roles.time:
        if cells.blank_rows:
            notes.warn(
                f"Skipped {counted(cells.blank_rows, 'empty row')} without counting time for them. "
                "If they are gaps, write NA in them."
            )
        return cells, None
    stamps = read_stamps([cells.frame[name] for name in roles.time], options, notes)
    untimed = np.flatnonzero(stamps.values.isna())
    if not len(untimed):
        return cells, stamps
    text = {
        name: as_text(cells.frame[name].iloc[untimed]) for name in (*roles.time, *roles.values, *roles.keys)
    }
    hollow = np.logical_and.reduce(
        [text[name].str.lower().isin(MISSING) for name in roles.values or roles.time]
    )
    # A row with the key Total and a mistyped date is a faulty row of that series, so it is not dropped.
    undated = ~text[roles.time[0]].str.match(r"\d").to_numpy()
    totals = np.logical_or.reduce(
        [
            text[name].map(TOTAL.match).notna().to_numpy() & (name in roles.time or undated)
            for name in roles.time + roles.keys
        ]
    )
    placeholders = stamps.periods[untimed] == Period.UNKNOWN
    dropped = untimed[hollow | totals | placeholders]
    if len(dropped) == len(cells.frame):
        raise InputError(f"{quoted(roles.time[0])} holds no times. Name the time column with --time.")
    for rows, reason in (
        (untimed[placeholders], "whose time is a placeholder for an unknown one"),
        (np.setdiff1d(dropped, untimed[placeholders]), "with a total, or with neither time nor value"),
    ):
        if len(rows):
            written = _written_time(cells, roles.time, rows[0])
            notes.warn(
                f"Left out {counted(len(rows), 'row')} {reason}, "
                f"first {f'{quoted(written)} in ' if written else ''}{cells.where(rows[0])}."
            )
    kept = np.setdiff1d(np.arange(len(cells.frame)), dropped, assume_unique=True)
    return cells.take(kept), stamps.take(kept)


def _written_time(cells: Cells, names: Sequence[str], row: int) -> str:
    return " ".join(as_text(cells.frame[name].iloc[[row]]).iloc[0] for name in names).strip()


def _warn_of_rounded_keys(cells: Cells, keys: Sequence[str], notes: Notes) -> None:
    for key in keys:
        if cells.frame[key].dtype.kind == "f" and (cells.frame[key].abs() >= EXACT_BELOW).any():
            notes.warn(
                f"The key column {quoted(key)} holds floats too large to keep their last digits, so "
                "different series may have merged. Give it as text or as integers."
            )


def key_groups(cells: Cells, keys: Sequence[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """Number the distinct combinations of keys. Return each row's number, and each combination as text."""
    group = np.zeros(len(cells.frame), dtype=np.int64)
    texts = {}
    for key in keys:
        codes, distinct = pd.factorize(as_text(cells.frame[key]))
        limits.check_series(len(distinct))
        merged, tidy = pd.factorize(_tidy_keys(distinct.tolist()))
        texts[key] = (merged[codes], tidy)
        group = pd.factorize(group * len(tidy) + merged[codes])[0]
    first_rows = np.flatnonzero(~pd.Series(group).duplicated())
    columns = {key: tidy.take(codes[first_rows]) for key, (codes, tidy) in texts.items()}
    return group, pd.DataFrame(columns, index=range(len(first_rows)))


def _tidy_keys(keys: list[str]) -> pd.Series:
    """Remove invisible differences between keys: colour codes, decomposed accents and no-break spaces."""
    tidy = pd.Series(
        [unicodedata.normalize("NFC", re.sub(r"\x1b\[[0-9;]*m", "", key)) for key in keys], dtype=TEXT
    )
    plain = tidy.str.replace("[\xa0\u202f]", " ", regex=True)
    return tidy.mask(plain.duplicated(keep=False), plain)  # A key that has one spelling keeps it.


def _labels(groups: pd.DataFrame, roles: Roles, is_wide: bool) -> pd.DataFrame:
    """The `unique_id` and keys of each series, indexed by the series' code.

    The codes run through all key groups of the first value column, then those of the second, and so on.
    """
    limits.check_series(len(groups) * max(1, len(roles.values)))
    parts = [(key, np.tile(groups[key].to_numpy(), max(1, len(roles.values)))) for key in roles.keys]
    if is_wide:
        parts.append(("series", np.repeat(np.array(roles.values, dtype=object), len(groups))))
    if not parts:
        return pd.DataFrame({"unique_id": roles.values or ("y",)}, dtype=TEXT)
    labels = {
        "unique_id": [join_keys(row) or _NO_KEY for row in zip(*(keys for _, keys in parts), strict=True)]
    }
    for name, keys in parts:
        if name.lower() == "unique_id" and len(parts) == 1:
            break
        while name in labels or name in _OWN_COLUMNS:
            name += "_key"
        labels[name] = list(keys)
    return pd.DataFrame(labels, dtype=TEXT)


def _long_rows(
    cells: Cells,
    roles: Roles,
    stamps: pd.Series,
    group: np.ndarray,
    options: ReadOptions,
    notes: Notes,
    faults: _Faults,
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return a table with a row for each value, and the real names of its extra columns.

    The extra columns have placeholder names in the table, since their real ones could clash with its own.
    """
    shared: dict[str, object] = {}
    extra_names = {}
    row_faults = [(stamps.isna().to_numpy(), _describe_time(cells, roles.time, stamps))]
    if roles.keys:
        keyless = np.logical_and.reduce([as_text(cells.frame[key]) == "" for key in roles.keys])
        remedy = "Fill in the key on every row; merged cells leave all but the first empty."
        row_faults.append(
            (keyless, lambda row: (f"{quoted(roles.keys[0])} is empty in {cells.where(row)}", remedy))
        )
    for position, (wanted, name) in enumerate(roles.extras.items()):
        if wanted in _OWN_COLUMNS:
            raise InputError(f"The model cannot use a column called {quoted(wanted)}. Rename it.")
        extra_names[f"extra {position}"] = wanted
        column = (read_numbers if wanted == options.per else _read_extra)(cells, name, options, notes)
        if isinstance(column, Numbers):
            row_faults.append((column.bad, _describe_number(cells, name)))
            column = column.values
            if wanted == options.per:
                row_faults.append((column < 0, _describe_negative(cells, name)))
        shared[f"extra {position}"] = column

    count, size = int(group.max()) + 1, len(group)
    copies = max(1, len(roles.values))
    for position in range(copies):
        for bad, describe in row_faults:
            faults.add(group + position * count, bad, describe)
    values = []
    for position, (name, numbers) in enumerate(read_many_numbers(cells, roles.values, options, notes)):
        faults.add(group + position * count, numbers.bad, _describe_number(cells, name))
        values.append(numbers.values)
    rows = np.tile(np.arange(size), copies)
    long = pd.DataFrame({"ds": stamps, **shared}).take(rows).reset_index(drop=True)
    if values:
        long.insert(1, "y", np.concatenate(values))
    return long.assign(series=group[rows] + np.repeat(np.arange(copies) * count, size), row=rows), extra_names


def _read_extra(
    cells: Cells, name: str, options: ReadOptions, notes: Notes
) -> Numbers | np.ndarray | pd.Series:
    """Read an extra column as booleans or numbers if possible, and otherwise as text or dates."""
    column = cells.frame[name]
    truth = read_truth(column)
    if truth is not None:
        return truth
    if column_kind(column) in (Kind.NUMBER, Kind.EMPTY):
        return read_numbers(cells, name, options, notes)
    return column if column.dtype.kind == "M" else column.mask(column == "")


def _describe_time(cells: Cells, names: Sequence[str], stamps: pd.Series) -> Describe:
    written = partial(_written_time, cells, names)

    def describe(row: int) -> tuple[str, str]:
        place = f"{' and '.join(map(quoted, names))}, {cells.where(row)}"
        if not written(row):
            return f"The time is empty in {place}", "Fill it in, or delete the row."
        fault = f"{quoted(written(row))} in {place}, is not a valid time"
        readable = stamps.first_valid_index()
        if readable is None:
            return fault, "Describe it with --time-format, or name another column with --time."
        return (
            f"{fault}, or is not written like {quoted(written(readable))}",
            "Correct it, or delete the row.",
        )

    return describe


def _describe_negative(cells: Cells, name: str) -> Describe:
    return lambda row: (
        f"The denominator {quoted(name)} is negative in {cells.where(row)}",
        "Correct it, or name it with --missing if it marks a gap.",
    )


def _describe_number(cells: Cells, name: str) -> Describe:
    def describe(row: int) -> tuple[str, str]:
        written = str(cells.frame[name].iloc[row])
        infinite = re.fullmatch(r"(?i)[-+]?(inf|infinity|∞|[\d.]+e\+?\d{3,})", written)
        if re.fullmatch(r"[-\d]*[.,][\d.,]*", written):
            remedy = "Correct it, or give --decimal if it shows the decimal mark of the others too."
        # Advising --missing here would throw away a real number.
        elif re.search(r"\d", written) and not infinite:
            remedy = "Write it as a plain number, in the unit of the others."
        else:
            remedy = f"Correct it; or, if it marks a gap, give --missing={shlex.quote(written[:60])}"
        fault = "infinite" if infinite else "not a number"
        return f"{quoted(written)} in {quoted(name)}, {cells.where(row)}, is {fault}", remedy

    return describe
