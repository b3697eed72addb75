"""The rows of the speed table: what each compares, and the limits that it must meet and aims for."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from str_core import InputError
from str_pipeline.bench.electricity import PAPER_CROSS_VALIDATION_MSE
from str_pipeline.bench.speed.worker import Timing
from str_pipeline.bench.speed.workloads import WORKLOADS
from str_pipeline.bench.text import duration, size


@dataclass(frozen=True)
class Quantity:
    read: Callable[[Timing], float]
    show: Callable[[float], str]


TIME = Quantity(lambda timing: timing.seconds, duration)
CPU_TIME = Quantity(lambda timing: statistics.median(timing.cpu), duration)
PEAK_MEMORY = Quantity(lambda timing: timing.peak_bytes, size)
ADDED_MEMORY = Quantity(lambda timing: timing.peak_bytes - timing.idle_bytes, size)
FIGURE = Quantity(lambda timing: float("nan") if timing.figure is None else timing.figure, "{:,.0f}".format)


@dataclass(frozen=True)
class Row:
    """The `quantity` of a workload, or its ratio to that of a `baseline` workload. Lower is better."""

    name: str
    description: str
    workload: str
    baseline: str | None = None
    must: float | None = None
    aim: float | None = None
    quantity: Quantity = TIME

    @property
    def workloads(self) -> tuple[str, ...]:
        return (self.workload, self.baseline) if self.baseline else (self.workload,)

    @property
    def file(self) -> str | None:
        return WORKLOADS[self.workload].file

    def value(self, timings: Sequence[Timing]) -> float:
        own, *baseline = map(self.quantity.read, timings)
        return own / baseline[0] if baseline else own

    def show(self, value: float) -> str:
        return f"{value:.3g} ×" if self.baseline else self.quantity.show(value)


def _refit(source: str, what: str) -> Row:
    description = f"refit with stored λs ÷ first fit, {what}"
    return Row(f"refit-{source}", description, f"refit:{source}", f"fit:{source}", 0.25, 0.1)


def _robust(source: str, what: str) -> Row:
    return Row(f"robust-{source}", f"robust ÷ default fit, {what}", f"robust:{source}", f"fit:{source}", 5)


def _beside_mstl(source: str, what: str, must: float | None = None, aim: float | None = None) -> Row:
    return Row(source, f"{what} ÷ MSTL", f"fit:{source}", f"mstl:{source}", must, aim)


def _beside_fast_peers(source: str, what: str, must: float, aim: float) -> tuple[Row, Row]:
    name, fit = f"peers-{source}", f"fit:{source}"
    return (
        Row(name, f"{what} ÷ augurs", fit, f"augurs:{source}", must, aim, CPU_TIME),
        Row(name, "the same ÷ MSTL with jumps", fit, f"jumps:{source}", quantity=CPU_TIME),
    )


def _beside_x13(source: str, what: str) -> Row:
    description = f"{what} ÷ X-13 with automatic outliers"
    return Row(f"x13-{source}", description, f"fit:{source}", f"x13:{source}", quantity=CPU_TIME)


def _with_events(source: str, what: str) -> Row:
    description = f"a pipeline's fit with its events ÷ a plain fit, {what}"
    return Row(f"events-{source}", description, f"events:{source}", f"plain:{source}", 3.0, 1.5, CPU_TIME)


_TENFOLD = ("fit:twenty-years", "fit:two-years", 12, 10)
ROWS = (
    *_beside_fast_peers("fleet", "1,000 real monthly series of 120 rows", 1.0, 0.3),
    _beside_x13("fleet", "1,000 real monthly series of 120 rows"),
    *_beside_fast_peers("months", "real monthly series of many lengths", 2.0, 0.7),
    _beside_x13("months", "real monthly series of many lengths"),
    *_beside_fast_peers("grocery", "120 months of grocery turnover", 1.0, 0.25),
    *_beside_fast_peers("load-days", "three years of daily load", 1.5, 0.7),
    *_beside_fast_peers("load-weeks", "eight weeks of hourly load", 2.0, 1.0),
    *_beside_fast_peers("demand", "5,520 half-hours of demand", 1.5, 0.7),
    *_beside_fast_peers("load-years", "three years of hourly load", 1.0, 0.5),
    _with_events("load-days", "daily load"),
    _with_events("demand", "half-hourly demand"),
    _beside_mstl("daily", "1,096 daily rows, two cycles", 0.25, 0.08),
    Row(
        "daily-unshared",
        "the same, with stamps new to the process",
        "fit:daily-unshared",
        "mstl:daily",
        0.25,
        0.08,
    ),
    _beside_mstl("half-hourly", "5,520 half-hourly rows, two cycles", 0.30, 0.08),
    Row("monthly", "120 monthly rows", "fit:monthly", None, 0.030, 0.010),
    _beside_mstl("monthly", "the same"),
    Row(
        "monthly-unshared",
        "the same, with stamps new to the process",
        "fit:monthly-unshared",
        None,
        0.030,
        0.010,
    ),
    Row("hourly", "87,660 hourly rows, three cycles", "fit:hourly", None, 10, 3),
    Row("hourly", "its peak memory", "fit:hourly", None, 1.5e9, 0.5e9, PEAK_MEMORY),
    Row("tenfold", "175,320 ÷ 17,532 hourly rows", *_TENFOLD),
    Row("tenfold", "the memory that they add", *_TENFOLD, ADDED_MEMORY),
    _refit("daily", "daily"),
    _refit("daily-unshared", "daily, new stamps"),
    _refit("half-hourly", "half-hourly"),
    _refit("monthly", "monthly"),
    _refit("hourly", "hourly"),
    _robust("daily", "daily"),
    _robust("half-hourly", "half-hourly"),
    _robust("monthly", "monthly"),
    _beside_mstl("demand", "5,520 half-hours of electricity demand", 0.30, 0.08),
    Row("grocery", "120 months of grocery turnover", "fit:grocery", None, 0.030, 0.010),
    _beside_mstl("grocery", "the same"),
    Row("load", "ten years of AEP's hourly load, three cycles", "fit:load", None, 10, 3),
    Row("load", "its peak memory", "fit:load", None, 1.5e9, 0.5e9, PEAK_MEMORY),
    _robust("demand", "electricity demand"),
    Row("paper-fit", "the paper's electricity model at its λs", "paper:fit", must=0.5),
    Row("paper-l1", "its all-L1 fit at those λs", "paper:l1", must=6),
    Row("paper-search", "its K-fold search from scratch", "paper:search", must=8),
    Row("paper-search", "the MSE reached", "paper:search", must=PAPER_CROSS_VALIDATION_MSE, quantity=FIGURE),
)
ROW_NAMES = tuple(dict.fromkeys(row.name for row in ROWS))


def select_rows(patterns: Sequence[str]) -> list[Row]:
    """Those whose names match a pattern such as `daily` or `refit-*`; all of them if there is none."""
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in ROW_NAMES):
            raise InputError(f"No row is called {pattern!r}. The rows are {', '.join(ROW_NAMES)}.")
    return [row for row in ROWS if any(fnmatchcase(row.name, pattern) for pattern in patterns or ["*"])]
