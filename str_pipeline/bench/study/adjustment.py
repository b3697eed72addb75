"""Seasonal adjustment. A method is (y) -> `trend` and `adjusted`, both in the series' units."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Annotated, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats

from str_core import InputError
from str_core.base.arrays import Floats
from str_core.seasons.cycles import steps_per_turn
from str_pipeline.bench import x13
from str_pipeline.bench.document import Table
from str_pipeline.bench.study import methods
from str_pipeline.bench.study.calls import Call
from str_pipeline.bench.study.data import KEYS, Data, RealTask, regular
from str_pipeline.bench.study.sections import BuiltIn, Case, Method, Score, Several

# After this many years an adjustment counts as final, and a trend as old.
SETTLED_YEARS = 3
VINTAGES, RECENT_YEARS, SEASONALITY_TEST_SIZE = 12, 8, 0.01


class Adjuster(Method):
    built_in: ClassVar = {
        "str": BuiltIn("STR", methods.str_adjustment),
        "str-robust": BuiltIn("STR, robust", methods.str_adjustment, options={"robust": True}),
        "stl": BuiltIn("STL", methods.stl_adjustment, "statsmodels"),
        "x13": BuiltIn("X-13", methods.census_adjustment, "statsmodels"),
    }


class Adjustment(RealTask):
    caption: ClassVar = "Geometric means of scores in per cent"
    all_scores: ClassVar = [
        *(Score(name, name.title(), mean="geometric") for name in ("revision", "rewrite", "roughness")),
        Score("remainder", "Remainder", mean="geometric"),
        Score("still_seasonal", "Still seasonal", None),
    ]
    data: Annotated[tuple[Data, ...], Several]
    methods: Annotated[tuple[Adjuster, ...], Several]

    def cases_of(self, data: Data, key: dict[str, Any], rows: pd.DataFrame) -> Iterator[Case]:
        y, clock = regular(rows.loc[rows["y"].first_valid_index() :].reset_index())
        year = round(steps_per_turn("year", clock)) if clock.has_calendar else 0
        ends = len(y) - SETTLED_YEARS * year - year // 4 * np.arange(VINTAGES)[::-1]
        ends = ends[ends > SETTLED_YEARS * year].tolist()
        if year < 4 or len(ends) < 2 or not (y > 0).all():
            raise InputError(
                "It needs dates, quarterly or closer, and six and a half years of positive values."
            )
        yield Case(key, partial(adjustment_scores, y, year, ends))

    def further_tables(self, table: pd.DataFrame, summary: pd.DataFrame) -> list[Table]:
        base = table.loc[table["method"] == self.compared_with, [*KEYS, "remainder"]]
        both = table.drop(columns="remainder").merge(base)
        worst = (
            (both["rewrite"] / both["remainder"]).groupby(both["method"].map(self.label), sort=False).max()
        )
        rows = worst.dropna().map("{:.2f}".format).rename_axis("Method").reset_index(name="Worst rewrite")
        note = f"The largest of any series, in units of the remainder of “{self.label(self.compared_with)}”."
        note += "" if x13.find_program() else f" {x13.NOT_INSTALLED}"
        return [Table("Worst rewrite", note, rows)]


def adjustment_scores(y: pd.Series, year: int, ends: list[int], call: Call) -> dict[str, Any]:
    """Adjusts the series as it stood in earlier quarters, and then the whole. Figures are in per cent."""
    found = [
        call((y.iloc[:end].copy(),), ["trend", "adjusted"], end, season_length=year)
        for end in [*ends, len(y)]
    ]
    if any((frame[["trend", "adjusted"]] <= 0).any(axis=None) for frame in found):
        raise InputError("Its trend and adjusted series must be positive, as the data is.")
    *vintages, (trend, adjusted) = (
        100 * np.log(frame[["trend", "adjusted"]].to_numpy().T) for frame in found
    )
    old_trends = [(before[: -SETTLED_YEARS * year], after) for (before, _), (after, _) in pairwise(vintages)]
    growth = np.diff(adjusted)
    seasonality = max(qs_statistic(part, year) for part in (growth, growth[-RECENT_YEARS * year :]))
    return {
        "revision": np.mean([abs(np.diff(early - adjusted[: len(early)])[-1]) for _, early in vintages]),
        "rewrite": max(np.abs(after[: len(before)] - before).max() for before, after in old_trends),
        "roughness": growth.std(),
        "remainder": np.std(adjusted - trend),
        "still_seasonal": float(seasonality > stats.chi2.isf(SEASONALITY_TEST_SIZE, 2)),
    }


def qs_statistic(growth: Floats, year: int) -> float:
    """Maravall's QS: the Ljung-Box sum over lags of one and two years, up to the first not positive."""
    centred, count, total = growth - growth.mean(), len(growth), 0.0
    for lag in (year, 2 * year):
        if (covariance := np.dot(centred[:-lag], centred[lag:])) <= 0:
            break
        total += (covariance / np.dot(centred, centred)) ** 2 / (count - lag)
    return count * (count + 2) * total
