"""Keeps a rate's value and denominator in step when several rows become one."""

from typing import Any

import pandas as pd


def whole_pairs(rows: pd.DataFrame, per: str, groups: Any) -> pd.DataFrame:
    """Blank the rows that lack the value or the denominator, since half a pair would bias the rate.

    A group without any whole pair stays as it is. It has no rate either way.
    """
    is_whole = rows["y"].notna() & rows[per].notna()
    is_half = ~is_whole & is_whole.groupby(groups).transform("any")
    return rows.assign(**{name: rows[name].mask(is_half) for name in ("y", per)})
