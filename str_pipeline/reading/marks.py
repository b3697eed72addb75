"""Marks that publishers put on a cell: flags, stars and footnotes after it, and `<` or `>` before it."""

import numpy as np
import pandas as pd

from str_pipeline.reading.cells import Cells
from str_pipeline.reading.notes import Notes, listed, quoted
from str_pipeline.reading.vocabulary import BOUND, FLAG, NOTE_MARK


def without_flags(cells: Cells, text: pd.Series, missing: set[str], notes: Notes) -> pd.Series:
    """Return the cells of `text` that have flags, without them. A flag with no number gives an empty cell.

    `missing` has the spellings of a gap, in lower case.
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
    return bare.mask(is_gap, "")[is_number | is_gap].rename(text.name)


def without_text_marks(text: pd.Series) -> pd.Series:
    """Remove the `="..."` or leading apostrophe that makes a spreadsheet keep a cell as text."""
    return text.str.replace(r'^="(.*)"$|^\'(.*)$', r"\1\2", regex=True)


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
    readings = pd.Series(values, text).loc[bounded.to_numpy()].drop_duplicates().head(5)
    shown = ", ".join(f"{quoted(cell)} as {value:g}" for cell, value in readings.items())
    notes.warn(f"Read bounds in {quoted(text.name)} as values, such as {shown}: {cells.tally(bounded)}.")
    return values


def without_note_marks(times: pd.Series, name: str, notes: Notes) -> pd.Series:
    """Remove the marks from times like `2023*` or `2023 Q4 [p]`. Brackets after a clock time are its zone."""
    bare = times.str.replace(rf"^([^:]+?){NOTE_MARK}$", r"\1", regex=True)
    if (bare != times).any():
        notes.tell(
            f"Read times like {quoted(times[bare != times].iloc[0])} in {quoted(name)} without their marks."
        )
    return bare
