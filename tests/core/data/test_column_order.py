from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from str_core import decompose_many
from str_core.data.column_order import merged_order


def layout(terms):
    """Cycles are written bare, effects after a plus sign, and what follows `fitted` after an equals sign."""
    kinds = {"+": "effect_", "=": ""}
    names = [kinds[term[0]] + term[1:] if term[0] in kinds else f"seasonal_{term}" for term in terms.split()]
    names.insert(len(names) - terms.count("="), "fitted")
    return ["y", *(name + end for name in ("trend", *names) for end in ("", "_lower", "_upper"))]


@pytest.mark.parametrize(
    ("series", "merged"),
    [
        (["year", "week", "", "day"], "day week year"),
        (["+price", "year", "week +price +easter"], "week year +price +easter"),
        (["12h day 50 year +z +a"], "12h day 50 year +z +a"),
        (["week 30", "day year", "week"], "day week 30 year"),
        (["+a_b", "+a", "+c"], "+a +a_b +c"),
        (["week 30 +b +a", "30 week +a +b"], "30 week +a +b"),
        (["=calendar_adjusted", "+shift =level"], "+shift =level =calendar_adjusted"),
    ],
)
def test_the_order_is_the_same_whichever_series_comes_first(series, merged):
    for arranged in permutations(series):
        assert merged_order(map(layout, arranged)) == layout(merged)


def test_long_tables_have_that_order():
    def series(name, step, rows, period):
        values = np.random.default_rng(0).normal(100 + 10 * np.sin(2 * np.pi * np.arange(rows) / period))
        return pd.DataFrame(
            {"unique_id": name, "ds": pd.date_range("2020", periods=rows, freq=step), "y": values}
        )

    both = [series("monthly", "MS", 60, 12), series("daily", "D", 70, 7)]
    for arranged in permutations(both):
        fits = decompose_many(pd.concat(arranged))
        for table in (fits.to_frame(), fits.forecast(1)):
            assert [name for name in table if name in layout("week year")[1:]] == layout("week year")[1:]
