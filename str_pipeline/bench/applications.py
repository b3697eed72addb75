"""The paper's two applications, rebuilt from their data."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator

from str_core import InputError, LeaveOneOut, Model, Seasonal, Trend
from str_core.results.drawing import ABSENT, ALARM, INK, MODEL
from str_pipeline.bench import electricity, x13
from str_pipeline.bench.document import COLOURS, Picture, Table, picture
from str_pipeline.bench.peers import Parts, stl_parts, tbats_parts

# On this series the package's search for ARMA errors takes minutes.
PEERS: dict[str, Callable[..., Parts]] = {"STL": stl_parts, "TBATS": partial(tbats_parts, arma=False)}
SUPERMARKET_PANELS = {"trend": "Trend", "seasonal_year": "Seasonal", "remainder": "Remainder"}
ELECTRICITY_PANELS = {
    "seasonal_week": "Weekly pattern",
    "seasonal_day": "Daily pattern, for working days and days off",
    "effect_temperature": "Temperature",
    "effect_temperature_squared": "Squared temperature",
    "remainder": "Remainder",
}


class Application(NamedTuple):
    tables: dict[str, pd.DataFrame]
    """The tables to save, by the names of their files."""
    sections: list[Table | Picture]


def supermarket(data: pd.DataFrame) -> Application:
    """Fit the paper's model of log turnover, and compare it with STL, TBATS and X-13.

    The model has a knot at every month, and its λs are chosen by leave-one-out cross-validation.
    """
    if not data.index.to_period("M").equals(pd.period_range(data.index[0], periods=len(data), freq="M")):
        raise InputError("STL and TBATS need one row of turnover for every month, with none left out.")
    terms = [Trend(knots=len(data)), Seasonal("year", knots=len(data))]
    ours = Model(terms, criterion=LeaveOneOut(), transform="log").fit(data, value="turnover").to_frame()
    y, frames = ours["y"].to_numpy(), {"STR": ours}
    for name, decompose in PEERS.items():
        trend, seasonals = decompose(y, [12])
        columns = {"y": y, "trend": trend, "seasonal_year": seasonals[:, 0]}
        frames[name] = pd.DataFrame(columns | {"remainder": y - trend - seasonals[:, 0]}, ours.index)
    note = "Root mean square differences from STR's components, in log units. "
    if not x13.find_program():
        note += x13.NOT_INSTALLED
    elif len(data) < x13.FEWEST_MONTHS:
        note += f"X-13 is not run, because it needs {x13.FEWEST_MONTHS} months."
    else:
        trend, adjusted = np.log(x13.x13_adjustment(data["turnover"], "log"))
        columns = {"y": y, "trend": trend, "seasonal_year": y - adjusted, "remainder": adjusted - trend}
        frames["X-13"] = pd.DataFrame(columns, ours.index)
        note += "X-13's seasonal component includes any trading-day and Easter effects that it finds."
    rows = [
        {"Method": name}
        | {title: f"{_rms(frame[key] - ours[key]):.4f}" for key, title in SUPERMARKET_PANELS.items()}
        | {"Size of its remainder": f"{_rms(frame['remainder']):.4f}"}
        for name, frame in frames.items()
    ]
    return Application(
        {"supermarket": pd.concat(frames, names=["method", "ds"]).reset_index()},
        [_supermarket_picture(frames), Table("Supermarket differences", note, pd.DataFrame(rows))],
    )


def _supermarket_picture(frames: dict[str, pd.DataFrame]) -> Picture:
    note = (
        "Log turnover of supermarkets in New South Wales. STR has 95% intervals. TBATS is fitted without "
        "ARMA errors, and its components are one-step predictions."
    )
    with picture("supermarket", "Supermarket", note, 7.5) as (figure, made):
        grid = figure.subplots(4, len(frames), sharex=True, sharey="row")
        for (top, *panels), (name, frame), colour in zip(grid.T, frames.items(), COLOURS, strict=False):
            top.plot(frame["y"], color=INK, linewidth=0.9)
            top.set_title(f"{name}: data")
            for axes, (column, title) in zip(panels, SUPERMARKET_PANELS.items(), strict=True):
                _component(axes, frame, column, title, colour)
        grid[-1, 0].xaxis.set_major_locator(AutoDateLocator(minticks=2, maxticks=5))
    return made


def electricity_demand(data: pd.DataFrame) -> Application:
    """Fit the paper's model at the authors' λs. A fresh search finds better ones, and so other residuals."""
    fit = electricity.PAPER_MODEL.fit(data, value="demand")
    frame, largest = fit.to_frame(), electricity.largest_residuals(fit.remainder)
    table = pd.DataFrame({"residual": largest, "paper": electricity.PAPER_TABLE_2}).rename_axis("ds")
    rows = [
        {
            "Date": f"{stamp.day} {stamp:%B %Y}",
            "Day of week": f"{stamp:%A}",
            "Time period": f"{stamp:%H:%M} – {stamp + pd.Timedelta(minutes=30):%H:%M}",
        }
        | {name.capitalize(): "" if np.isnan(value) else f"{value:.1f}" for name, value in row.items()}
        for stamp, row in table.iterrows()
    ]
    note = (
        "The ten largest residuals, beside the paper's Table 2. The model's 5-fold cross-validation MSE is "
        f"{fit.cross_validate(electricity.CRITERION):,.0f}; the authors' package gives "
        f"{electricity.PAPER_CROSS_VALIDATION_MSE:,}."
    )
    return Application(
        {"electricity": frame.reset_index(), "electricity_residuals": table.reset_index()},
        [
            _electricity_picture(frame, largest.index),
            Table("Largest residuals", note, pd.DataFrame(rows)),
            _temperature_picture(data["temperature"], largest.index),
        ],
    )


def _electricity_picture(frame: pd.DataFrame, marked: pd.Index) -> Picture:
    note = "Demand in Victoria, at the authors' knots and λs. Grey lines mark the ten largest residuals."
    with picture("electricity", "Electricity", note, 10) as (figure, made):
        top, *panels = figure.subplots(1 + len(ELECTRICITY_PANELS), sharex=True)
        top.plot(frame["y"], color=INK, linewidth=0.5)
        _component(top, frame, "trend", "Demand and trend", ALARM)
        for axes, (column, title) in zip(panels, ELECTRICITY_PANELS.items(), strict=True):
            _component(axes, frame, column, title, MODEL, width=0.6)
        for axes in figure.axes:
            for stamp in marked:
                axes.axvline(stamp, color=ABSENT, linewidth=0.5, zorder=1)
    return made


def _temperature_picture(temperature: pd.Series, marked: pd.Index) -> Picture:
    note = "Degrees Celsius in Melbourne. Red lines mark the ten largest residuals."
    with picture("temperature", "Temperature", note, 3) as (figure, made):
        axes, margin = figure.subplots(), pd.Timedelta(days=2)
        axes.plot(temperature[marked.min() - margin : marked.max() + margin], color=INK, linewidth=1)
        for stamp in marked:
            axes.axvline(stamp, color=ALARM, linewidth=0.5)
    return made


def _component(
    axes: Axes, frame: pd.DataFrame, column: str, title: str, colour: str, width: float = 1
) -> None:
    if f"{column}_lower" in frame:
        bounds = frame[f"{column}_lower"], frame[f"{column}_upper"]
        axes.fill_between(frame.index, *bounds, color=colour, alpha=0.25, linewidth=0)
    axes.plot(frame[column], color=colour, linewidth=width)
    axes.set_title(title)


def _rms(values: pd.Series) -> float:
    return float(np.sqrt((values**2).mean()))
