"""What is timed. A workload prepares its input for one repeat, and returns the call to put on the clock."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pandas as pd

import str_core
from str_pipeline.bench import electricity
from str_pipeline.bench.datasets import ELECTRICITY, GROCERY, HOURLY_LOAD, read_dataset
from str_pipeline.bench.speed.fleets import FLEET_FILE, of_equal_stamps, of_many_lengths
from str_pipeline.bench.speed.series import Shape, synthetic_series
from str_pipeline.bench.x13 import x13_adjustment

DAILY = Shape(1096, "D", (7, 365.25), 0.3)
MONTHLY = Shape(120, "MS", (12,), 0.2)
HOURLY_PERIODS = (24, 168, 8766)
TEN_YEARS_OF_HOURS = 87_660
ALL_L1 = replace(electricity.PAPER_MODEL, loss=str_core.Absolute(l1_penalties=("all",)))

Call = Callable[[], object]
"""A number that it returns is a figure that shows the work was done well, such as a search's criterion."""


@dataclass(frozen=True)
class Workload:
    prepare: Callable[[Path, int], Call]
    """Takes the data folder and the repeat's number."""
    repeats: int
    file: str | None = None


@dataclass(frozen=True)
class Source:
    """Series that the automatic fit must find `periods` in."""

    series: Callable[[Path, int], pd.Series]
    periods: tuple[float, ...]
    repeats: int
    file: str | None = None

    def decompose(self, series: pd.Series, robust: bool | None = None) -> str_core.Fit:
        fit = str_core.decompose(series, robust=robust)
        if (found := sum(term.role == "seasonal" for term in fit.terms)) != len(self.periods):
            raise RuntimeError(f"The fit has {found} cycles, and the benchmark needs {len(self.periods)}.")
        return fit


def _synthetic(shape: Shape, repeats: int) -> Source:
    return Source(lambda _, repeat: synthetic_series(shape, repeat), shape.periods, repeats)


def _unshared(shape: Shape, repeats: int) -> Source:
    """Lengths near the shape's that differ, so that no repeat can reuse the set-up of another."""

    def series(_: Path, repeat: int) -> pd.Series:
        return synthetic_series(shape._replace(rows=shape.rows + repeat * (-1) ** repeat), repeat)

    return Source(series, shape.periods, repeats)


def _real(file: str, periods: tuple[float, ...], repeats: int) -> Source:
    return Source(lambda folder, _: read_dataset(folder, file).iloc[:, 0], periods, repeats, file)


def _ten_years_of_load(folder: Path, repeat: int) -> pd.Series:
    """The file is longer, so each repeat starts a month later."""
    load = read_dataset(folder, HOURLY_LOAD).iloc[:, 0]
    if len(load) < TEN_YEARS_OF_HOURS:
        raise str_core.InputError(f"{HOURLY_LOAD} has {len(load):,} rows; ten years take 87,660.")
    start = 730 * repeat % (len(load) - TEN_YEARS_OF_HOURS + 1)
    return load.iloc[start : start + TEN_YEARS_OF_HOURS]


def _of_load(rows: int, periods: tuple[float, ...], repeats: int, *, daily: bool = False) -> Source:
    """Each repeat starts half a year later."""

    def series(folder: Path, repeat: int) -> pd.Series:
        hours = read_dataset(folder, HOURLY_LOAD).iloc[4_380 * repeat :, 0]
        # The peers need a value in every step, and the file has doubled and absent hours.
        return hours.resample("D" if daily else "h").mean().interpolate().iloc[:rows]

    return Source(series, periods, repeats, HOURLY_LOAD)


SOURCES = {
    "daily": _synthetic(DAILY, 9),
    "daily-unshared": _unshared(DAILY, 9),
    "half-hourly": _synthetic(Shape(5520, "30min", (48, 336), 0.8), 5),
    "monthly": _synthetic(MONTHLY, 31),
    "monthly-unshared": _unshared(MONTHLY, 15),
    "hourly": _synthetic(Shape(TEN_YEARS_OF_HOURS, "h", HOURLY_PERIODS, 0.8), 3),
    "two-years": _synthetic(Shape(17_532, "h", HOURLY_PERIODS, 0.8), 3),
    "twenty-years": _synthetic(Shape(175_320, "h", HOURLY_PERIODS, 0.8), 3),
    "demand": _real(ELECTRICITY, (48, 336), 3),
    "grocery": _real(GROCERY, (12,), 31),
    "load": Source(_ten_years_of_load, HOURLY_PERIODS, 3, HOURLY_LOAD),
    "load-days": _of_load(DAILY.rows, DAILY.periods, 9, daily=True),
    "load-weeks": _of_load(8 * 168, HOURLY_PERIODS[:2], 9),
    "load-years": _of_load(3 * 8_766, HOURLY_PERIODS, 3),
}


def _automatic(source: Source, series: pd.Series, robust: bool | None = None) -> Call:
    return lambda: source.decompose(series, robust).to_frame()


def _x13(source: Source, series: pd.Series) -> Call:
    from statsmodels.tools.sm_exceptions import X13Error

    def call() -> None:
        # It gives up on a few series, and the time until then counts.
        with suppress(X13Error):
            x13_adjustment(series)

    return call


def _refit(source: Source, series: pd.Series) -> Call:
    """The λs come from a fit that lacks the newest row, as they do in a scheduled job."""
    model = source.decompose(series.iloc[:-1]).model
    return lambda: model.fit(series).to_frame()


def _with_events(source: Source, series: pd.Series) -> Call:
    return lambda: ((fit := source.decompose(series, robust=True)).to_frame(), fit.anomalies())


def _mstl(source: Source, series: pd.Series) -> Call:
    from statsmodels.tsa.seasonal import MSTL

    return lambda: MSTL(series, periods=[int(period) for period in source.periods]).fit()


def _mstl_with_jumps(source: Source, series: pd.Series) -> Call:
    """R's `stl` evaluates each smoother at a tenth of its window, and interpolates in between.

    statsmodels' MSTL takes one setting for all cycles, so this is its loop with a setting for each.
    """
    from statsmodels.tsa.seasonal import STL

    def call() -> None:
        rest, seasons = series.to_numpy(copy=True), dict.fromkeys(map(int, source.periods), 0.0)
        for _ in range(1 if len(seasons) == 1 else 2):
            for place, period in enumerate(seasons, 1):
                window = 7 + 4 * place
                sizes = {"seasonal": window, "trend": 1.5 * period / (1 - 1.5 / window), "low_pass": period}
                jumps = {f"{name}_jump": math.ceil(size / 10) for name, size in sizes.items()}
                rest = rest + seasons[period]
                seasons[period] = STL(rest, period, window, **jumps).fit().seasonal
                rest = rest - seasons[period]

    return call


def _augurs(source: Source, series: pd.Series) -> Call:
    from augurs import MSTL

    values = series.to_numpy(copy=True)
    return lambda: MSTL.ets([int(period) for period in source.periods]).fit(values)


def _paper_fit(model: str_core.Model, folder: Path, _: int) -> Call:
    data = read_dataset(folder, ELECTRICITY)
    return lambda: model.fit(data, value="demand").to_frame()


def _paper_search(folder: Path, _: int) -> Call:
    data, model = read_dataset(folder, ELECTRICITY), electricity.unsearched_model()

    def call() -> float:
        fit = model.fit(data, value="demand")
        fit.to_frame()
        assert fit.search is not None
        return fit.search.value

    return call


def _on(source: Source, task: Callable[[Source, pd.Series], Call]) -> Workload:
    return Workload(
        lambda folder, repeat: task(source, source.series(folder, repeat)), source.repeats, source.file
    )


def _fit_many(fleet: pd.DataFrame) -> Call:
    count = fleet["unique_id"].nunique()

    def call() -> None:
        fits = str_core.decompose_many(fleet)
        fits.to_frame()
        if len(fits) < count:
            raise RuntimeError("Some series could not be fitted, so the time would be too short.")

    return call


def _one_by_one(task: Callable[[Source, pd.Series], Call], fleet: pd.DataFrame) -> Call:
    calls = [task(SOURCES["monthly"], y) for _, y in fleet.set_index("ds").groupby("unique_id")["y"]]
    return lambda: [one() for one in calls]


def _on_fleet(fleet: Callable[[Path], pd.DataFrame], task: Callable[[pd.DataFrame], Call]) -> Workload:
    return Workload(lambda folder, _: task(fleet(folder)), 1, FLEET_FILE)


def check_file(folder: Path, file: str) -> None:
    """Raises InputError if the workloads could not read it."""
    if file == FLEET_FILE:
        of_many_lengths(folder)
    else:
        read_dataset(folder, file)


FLEETS = {"fleet": of_equal_stamps, "months": of_many_lengths}
FLEET_TASKS: dict[str, Callable[[pd.DataFrame], Call]] = {
    "fit": _fit_many,
    "jumps": partial(_one_by_one, _mstl_with_jumps),
    "augurs": partial(_one_by_one, _augurs),
    "x13": partial(_one_by_one, _x13),
}
TASKS: dict[str, Callable[[Source, pd.Series], Call]] = {
    "fit": _automatic,
    "robust": partial(_automatic, robust=True),
    "plain": partial(_automatic, robust=False),
    "events": _with_events,
    "refit": _refit,
    "mstl": _mstl,
    "jumps": _mstl_with_jumps,
    "augurs": _augurs,
}
PEER_PACKAGES = {"mstl": "statsmodels", "jumps": "statsmodels", "augurs": "augurs"}
WORKLOADS = {
    f"{task_name}:{name}": _on(source, task)
    for name, source in SOURCES.items()
    for task_name, task in TASKS.items()
}
WORKLOADS |= {
    f"{task_name}:{name}": _on_fleet(fleet, task)
    for name, fleet in FLEETS.items()
    for task_name, task in FLEET_TASKS.items()
}
WORKLOADS |= {
    "paper:fit": Workload(partial(_paper_fit, electricity.PAPER_MODEL), 5, ELECTRICITY),
    "paper:l1": Workload(partial(_paper_fit, ALL_L1), 3, ELECTRICITY),
    "paper:search": Workload(_paper_search, 3, ELECTRICITY),
}
