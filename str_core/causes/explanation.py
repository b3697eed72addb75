"""`explain`, which names the slices of a long table that are to blame for a departure."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from str_core.causes.blame import causes_among
from str_core.causes.expectations import expected_leaves
from str_core.causes.panel import read_panel

_COLUMNS = {"slice": object, "observed": float, "expected": float, "share": float, "kind": str}


def explain(
    frame: Any,
    start: Any,
    end: Any = None,
    id: Hashable | Sequence[Hashable] = (),
    time: Hashable = "ds",
    value: Hashable = "y",
    per: str | None = None,
) -> pd.DataFrame:
    """Name the few slices of a table that account for what happened in a window of time.

    A slice is the rows that agree in some keys, such as platform = android. Each combination of keys is
    compared with its own history, allowing for its trend and its daily, weekly and yearly patterns.

    Parameters
    ----------
    frame : DataFrame, or a Polars or Arrow table
        A long table. Rows before `start` are the history, however few. Rows with the same time and keys are
        summed, and NaN is unknown.
    start : date, text or number
        The first time of the window.
    end : date, text or number, optional
        Its last time, which by default is `start`. A date without a time of day covers that day.
    id : str or list of str
        The key columns, of which there may be up to 12. They may be nested or crossed.
    time : str
        The column of times.
    value : str
        The column of values, which must be fit to be summed. For a rate, it holds the numerators.
    per : str, optional
        The column of denominators, which makes the measure a rate.

    Returns
    -------
    DataFrame
        A row for each slice, best first. It is empty if nothing departed, or if all departed alike. `slice`
        is a dict of keys and their values. `observed` and `expected` are the slice's sums, or its rates.
        `share` is its part of the whole's departure. `kind` is "level" for sums. For rates it is "rate" if
        the slice's own rate changed, and "mix" if its part of the denominator did.

    Raises
    ------
    InputError
        If a column is missing or unusable, the window or the history has no rows, or the table is too large.

    Examples
    --------
    >>> days, platforms = pd.date_range("2024-01-01", periods=30), ["android", "ios", "web"]
    >>> index = pd.MultiIndex.from_product([days, ["DE", "FR"], platforms])
    >>> orders = index.to_frame(index=False, name=["ds", "country", "platform"])
    >>> orders["y"] = np.random.default_rng(0).poisson(1000, len(orders))
    >>> orders.loc[(orders.ds == "2024-01-30") & (orders.platform == "android"), "y"] //= 2
    >>> causes = str_core.explain(orders, "2024-01-30", id=["country", "platform"])
    >>> causes["slice"].tolist(), (causes["observed"] / causes["expected"]).round(1).tolist()
    ([{'platform': 'android'}], [0.5])
    """
    causes = causes_among(expected_leaves(read_panel(frame, start, end, id, time, value, per)))
    columns = {name: [getattr(cause, name) for cause in causes] for name in _COLUMNS}
    return pd.DataFrame(columns).astype(_COLUMNS)
