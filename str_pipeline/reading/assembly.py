"""Builds the long table of series from cells. A faulty row fails only its own series."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading import limits
from str_pipeline.reading.cells import EXACT_BELOW, TEXT, Cells, as_text
from str_pipeline.reading.columns import EXTRA, Roles, assign_roles, column_kind
from str_pipeline.reading.counting import counted_stamps
from str_pipeline.reading.crosstabs import unpivot
from str_pipeline.reading.faults import faulty_rows, find_strays, written_time
from str_pipeline.reading.hidden_series import warn_of_blocks
from str_pipeline.reading.notes import Notes, counted, quoted
from str_pipeline.reading.numbers import read_many_numbers, read_numbers, read_truth
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.periods import LENGTHS, Period, finest_periods
from str_pipeline.reading.repeats import settle_repeats
from str_pipeline.reading.stamps import elapsed, read_stamps
from str_pipeline.reading.table import SeriesTable, join_keys
from str_pipeline.reading.vocabulary import MISSING, TOTAL, Kind
from str_pipeline.reading.zones import named_zone

_OWN_COLUMNS = ("unique_id", "ds", "y")
_NO_KEY = "(no key)"


class NoUsableSeries(InputError):
    """Every series of a table has a fault."""

    failures: dict[str, str]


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
    for key in roles.keys:
        if cells.frame[key].dtype.kind == "f" and (cells.frame[key].abs() >= EXACT_BELOW).any():
            notes.warn(
                f"The key column {quoted(key)} holds floats too large to keep their last digits, so "
                "different series may have merged. Give it as text or as integers."
            )
    group, groups = key_groups(cells, roles.keys)
    if stamps is None:
        positions = pd.Series(group).groupby(group).cumcount().to_numpy()
        stamps = pd.DataFrame({"ds": counted_stamps(positions, settled, notes), "period": Period.DAY})
    if settled.repeats is None and stamps["ds"].notna().all() and not np.ptp(stamps["period"]):
        warn_of_blocks(elapsed(stamps["ds"]), group, cells, roles, notes)
    is_wide = needs_value and (settled.wide or len(roles.values) > 1)
    labels = _labels(groups, roles, is_wide)
    long = _long_rows(cells, roles, stamps, group, settled, notes)
    faults = faulty_rows(long, cells, roles, options.per)

    long = finest_periods(long[~long["series"].isin(faults)], cells, notes)
    periods = long.pop("period").groupby(long["series"]).first().map(LENGTHS).dropna()
    rank = labels["unique_id"].argsort().argsort().to_numpy()
    order = np.lexsort((elapsed(long["ds"]), rank[long["series"]]))
    long = settle_repeats(long.take(order).reset_index(drop=True), cells, roles, settled, notes)
    if needs_value and not is_excerpt:
        valued = np.bincount(long["series"], long["y"].notna(), minlength=len(labels))
        for code in np.flatnonzero(valued == 0).tolist():
            name = quoted(roles.values[code // len(groups)])
            faults.setdefault(code, f"There are no values: {name} is empty or missing in every row.")
        faults = find_strays(long, cells, notes) | faults
        long = long[~long["series"].isin(faults)].reset_index(drop=True)

    failures = dict(sorted((labels["unique_id"].iloc[code], reason) for code, reason in faults.items()))
    if long.empty:
        name, reason = next(iter(failures.items()))
        lead = f"None of the {len(failures):,} series can be used. {quoted(name)}: " * (len(failures) > 1)
        error = NoUsableSeries(lead + reason)
        error.failures = failures
        raise error
    data = long.drop(columns=["series", "row"]).rename(columns=lambda name: name.removeprefix(EXTRA))
    named = labels.take(long["series"]).reset_index(drop=True)
    return SeriesTable(
        named.join(data.drop(columns=labels.columns, errors="ignore")),
        tuple(labels.columns[1:]),
        tuple(notes.sentences),
        failures,
        bool(roles.keys) or is_wide,
        tuple(notes.warnings),
        reported.model_copy(update={"date_order": options.date_order or notes.date_order}),
        tuple(as_given.frame.columns),
        dict(zip(labels["unique_id"].take(periods.index), periods, strict=True)),
    )


def _timed_rows(
    cells: Cells, roles: Roles, options: ReadOptions, notes: Notes
) -> tuple[Cells, pd.DataFrame | None]:
    """Leave out totals and other rows that are not data. Return the rest, with their stamps if any."""
    if not roles.time:
        if cells.blank_rows:
            notes.warn(
                f"Skipped {counted(cells.blank_rows, 'empty row')} without counting time for them. "
                "If they are gaps, write NA in them."
            )
        return cells, None
    stamps = read_stamps([cells.frame[name] for name in roles.time], options, notes)
    untimed = cells.frame.loc[stamps["ds"].isna(), [*roles.time, *roles.keys, *roles.values]]
    if untimed.empty:
        return cells, stamps
    text = pd.DataFrame({name: as_text(column).str.lower() for name, column in untimed.items()})
    is_hollow = text[list(roles.values or roles.time)].isin(MISSING).all(axis=1)
    is_total = text[[*roles.time, *roles.keys]].map(TOTAL.match).notna()
    # A row with the key Total and a mistyped date is a faulty row of that series, so it is not dropped.
    is_total.loc[text[roles.time[0]].str.match(r"\d"), list(roles.keys)] = False
    is_placeholder = stamps["period"][text.index] == Period.UNKNOWN
    is_dropped = is_hollow | is_total.any(axis=1) | is_placeholder
    if is_dropped.sum() == len(cells.frame):
        raise InputError(f"{quoted(roles.time[0])} holds no times. Name the time column with --time.")
    for rows, reason in (
        (text.index[is_placeholder], "whose time is a placeholder for an unknown one"),
        (text.index[is_dropped & ~is_placeholder], "with a total, or with neither time nor value"),
    ):
        if len(rows):
            first = f"{quoted(written_time(cells, roles.time, rows[0]))} in {cells.where(rows[0])}"
            notes.warn(f"Left out {counted(len(rows), 'row')} {reason}, first {first}.")
    kept = stamps.drop(text.index[is_dropped])
    return cells.take(kept.index.to_numpy()), kept.reset_index(drop=True)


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
    cells: Cells, roles: Roles, stamps: pd.DataFrame, group: np.ndarray, options: ReadOptions, notes: Notes
) -> pd.DataFrame:
    """A table with a row for each value, the code of its `series`, and its `row` among the cells."""
    shared = stamps.assign(series=group, row=np.arange(len(group)))
    for wanted, name in roles.extras.items():
        if wanted in _OWN_COLUMNS:
            raise InputError(f"The model cannot use a column called {quoted(wanted)}. Rename it.")
        column = cells.frame[name]
        kind = column_kind(column, options.zero, options.missing)
        if wanted != options.per and (truth := read_truth(column)) is not None:
            shared[EXTRA + wanted] = truth
        elif wanted == options.per or kind in (Kind.NUMBER, Kind.EMPTY):
            shared[EXTRA + wanted] = read_numbers(cells, name, options, notes)
        else:
            shared[EXTRA + wanted] = column if column.dtype.kind == "M" else column.mask(column == "")
    if not roles.values:
        return shared
    long = shared.take(np.tile(shared["row"], len(roles.values))).reset_index(drop=True)
    long.insert(1, "y", read_many_numbers(cells, roles.values, options, notes))
    return long.assign(series=long["series"] + np.arange(len(long)) // len(group) * (group.max() + 1))
