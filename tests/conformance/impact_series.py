"""Real series on which nothing was done, each with its controls, if it has any."""

from typing import NamedTuple

import pandas as pd

from str_pipeline.reading import ReadOptions, read_table
from tests.shared_data import shared_path


class Case(NamedTuple):
    name: str
    series: pd.Series
    controls: pd.DataFrame | None


def _with_the_others(wide, names=None):
    return [Case(name, wide[name], wide.drop(columns=name)) for name in names or wide]


def _read(file, **options):
    return read_table(shared_path(f"data/{file}"), ReadOptions(**options)).frame


def _wide(long):
    return long.pivot(index="ds", columns="unique_id", values="y")


def _forecast_series(group):
    long = pd.read_parquet(shared_path("real/forecast_series.parquet")).query("group == @group")
    return {name: rows.set_index("ds")["y"] for name, rows in long.groupby("unique_id")}


def daily():
    series = {
        name[:-2]: one[-1000:] for name, one in _forecast_series("daily").items() if name.endswith("@0")
    }
    bikes = pd.DataFrame({name: series.pop(name) for name in ("bikes-casual", "bikes-registered")})
    return [*_with_the_others(bikes), *(Case(name, one, None) for name, one in series.items())]


def weekly():
    flights = _read("ansett.csv", time="Week", value="Passengers", id=["Airports", "Class"])
    # The strike of 1989 is over by then.
    routes = _wide(flights[(flights["Class"] == "Economy") & (flights["ds"] >= "1990-02")])
    single = {
        "gasoline": _read("gasoline.csv", time="time", value="value"),
        "co2": _read("co2.csv"),
    }
    return [
        *_with_the_others(routes),
        *(Case(name, one.set_index("ds")["y"][-520:], None) for name, one in single.items()),
    ]


def monthly():
    official = pd.read_parquet(shared_path("real/official_series.parquet"))
    cases = [case for _, group in official.groupby("group") for case in _with_the_others(_wide(group))]
    long_ones = [(name, one) for name, one in _forecast_series("monthly").items() if len(one) >= 120]
    return cases + [Case(name, one, None) for name, one in long_ones[:: len(long_ones) // 12][:12]]


CASES = {"daily": daily, "weekly": weekly, "monthly": monthly}
WINDOWS = {"daily": (7, 28), "weekly": (4, 13), "monthly": (3, 12)}
