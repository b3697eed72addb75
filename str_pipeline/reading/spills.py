"""Finds numbers like 1,234 that were saved without quotes, so that the comma cut them in two."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading.cells import Cells, is_text
from str_pipeline.reading.notes import Notes, quoted
from str_pipeline.reading.numeric_time import as_plain_numbers
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.vocabulary import CURRENCY, words_of

_HEAD = rf"[-+]?{CURRENCY}?[1-9]\d{{0,2}}"
_TAIL = r"\d{3}(?:\.\d+)?"
_REMARK_WORDS = {"note", "notes", "comment", "comments", "remark", "remarks", "column"}  # Or no name.
# A row that is as wide as the header can have spilled only into a few columns at its end.
_LAST_COLUMNS = 10


def check_split_numbers(
    cells: Cells, names: Sequence[str], options: ReadOptions, notes: Notes, labels: Sequence[str] = ()
) -> None:
    """Raise an error if the numbers in a column seem to go on in the next. Weak signs give only a warning.

    Args:
        cells: The table.
        names: Its columns of numbers that are to be used.
        options: If they state the separator, the fields are trusted and there is only a warning.
        notes: Takes the warning.
        labels: The columns of time and keys. If the next column is one of these or of `names`, weak signs
            are ignored.
    """
    if cells.separator != ",":
        return
    last = list(cells.frame.columns[-_LAST_COLUMNS:])
    for name, after in pairwise(last):
        heads, tails = cells.frame[name], cells.frame[after]
        if name not in names or not is_text(heads) or not is_text(tails):
            continue
        split = tails.str.fullmatch(_TAIL).to_numpy()
        if not split.any() or not (split := split & heads.str.fullmatch(_HEAD).to_numpy()).any():
            continue
        signs = _signs_of_split(heads, tails, split, cells.surplus)
        if signs > 1 or (signs and after not in (*names, *labels)):
            row = int(np.argmax(split))
            finding = (
                f"In {cells.where(row)}, {quoted(heads[row])} in {quoted(name)} and {quoted(tails[row])} in "
                f"{quoted(after)} look like one number that its comma has split. Put quotes around such "
                "numbers, or export them without thousands separators."
            )
            if signs > 1 and options.separator is None:
                raise InputError(f"{finding} If they are two fields, give --separator comma.")
            notes.warn(finding)


def _signs_of_split(heads: pd.Series, tails: pd.Series, split: np.ndarray, surplus: np.ndarray) -> int:
    """Count the independent signs that the `split` rows hold one number in two cells. One alone is weak."""
    whole = ~split & heads.str.contains(r"\d").to_numpy()
    is_for_remarks = not _REMARK_WORDS.isdisjoint({*words_of(str(tails.name))} - {*words_of(str(heads.name))})
    if not whole.any():
        # The thousands of a quantity vary much less than its last three digits, which can start with 0.
        has_the_digits = 3 * heads.nunique() <= tails.nunique() or tails.str.startswith("0").any()
        return has_the_digits * (1 + is_for_remarks + bool((surplus > 0).all()))
    is_longer = surplus[split].min() > max(0, np.median(surplus[whole]))
    is_out_of_place = tails[whole].str.match(r"-?\d").mean() < 0.5
    if not is_longer and tails[whole].str.match(r"-?\d{3}").mean() > 0.5:
        return 0
    # Joining makes the numbers 1,000 times larger. It is a sign if that brings them nearer to the others.
    fits_when_joined = _typical_size(heads[whole]) > np.sqrt(1000) * _typical_size(heads[split])
    signs = int(is_longer) + int(is_out_of_place) * (1 + is_for_remarks) + int(fits_when_joined)
    return signs if signs > 1 or fits_when_joined else 0


def _typical_size(text: pd.Series) -> float:
    numbers = as_plain_numbers(text.str.replace(CURRENCY, "", regex=True))
    return np.nan if numbers is None else float(np.nanmedian(np.abs(numbers)))
