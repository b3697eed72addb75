"""Marks that publishers put on a cell: flags, stars and footnotes after it, and `<` or `>` before it."""

import numpy as np
import pandas as pd

from str_pipeline.reading.cells import Cells
from str_pipeline.reading.notes import Notes, counted, listed, quoted
from str_pipeline.reading.vocabulary import BOUND, FLAG, NOTE_MARK


def without_flags(cells: Cells, text: pd.Series, missing: set[str], notes: Notes) -> pd.Series:
    """Remove the flags from a column of numbers. A cell with a flag but no number becomes missing.

    Args:
        cells: The table that the column is from.
        text: The column, or some of its rows.
        missing: The spellings of a gap, in lower case.
        notes: Gets a note of the flags that were found.
    """
    parts = text.str.extract(f"^(.*?)({FLAG})$").dropna()
    bare, flag = parts[0].str.strip(), parts[1].str.strip()
    # Letters alone may be a word, and #### a number that did not fit its cell.
    is_gap = bare.str.lower().isin(missing) & ((bare != "") | flag.str.match(r"[*†(\[]"))
    is_number = bare.str.contains(r"\d\W*$")
    for found, report, outcome in (
        (is_number, notes.tell, "Read the numbers in {} without their flags ({})"),
        (is_gap, notes.warn, "Read the cells in {} that have a flag ({}) and no number as missing"),
    ):
        if found.any():
            report(
                f"{outcome.format(quoted(text.name), listed(flag[found].unique()))}: {cells.tally(found)}."
            )
    return bare.mask(is_gap, "")[is_number | is_gap].reindex(text.index).fillna(text).rename(text.name)


def without_text_marks(text: pd.Series) -> pd.Series:
    """Remove the `="..."` or leading apostrophe that makes a spreadsheet keep a cell as text."""
    return text.str.replace(r'^="(.*)"$|^\'(.*)$', r"\1\2", regex=True)


def without_bounds(text: pd.Series) -> pd.Series:
    """Remove the sign from cells like `<1`, which leaves their limits."""
    return text.str.replace(rf"^{BOUND} *", "", regex=True)


def within_bounds(cells: Cells, text: pd.Series, limits: np.ndarray, notes: Notes) -> np.ndarray:
    """Estimate the values of cells like `<1`, which have been read as their `limits`.

    A quantity that is never negative and is under a limit lies between 0 and that limit, so it is given half
    of the limit. Any other bound is read as the limit itself.
    """
    bounded = text.str.match(BOUND) & np.isfinite(limits)
    if not bounded.any():
        return limits
    halved = text.str.match("[<≤]").to_numpy() & ~(limits < 0).any()
    values = np.where(halved, limits / 2, limits)
    readings = dict(zip(text[bounded], values[bounded], strict=True))
    shown = ", ".join(f"{quoted(cell)} as {value:g}" for cell, value in list(readings.items())[:5])
    more = f" and {counted(len(readings) - 5, 'other bound')} likewise" if len(readings) > 5 else ""
    notes.warn(f"Read {shown}{more} in {quoted(text.name)}: {cells.tally(bounded)}.")
    return values


def without_note_marks(times: pd.Series, name: str, notes: Notes) -> pd.Series:
    """Remove the marks from times like `2023*` or `2023 Q4 [p]`. Brackets after a clock time are its zone."""
    bare = times.str.replace(rf"^([^:]+?){NOTE_MARK}$", r"\1", regex=True)
    if (bare != times).any():
        notes.tell(
            f"Read times like {quoted(times[bare != times].iloc[0])} in {quoted(name)} without their marks."
        )
    return bare
