"""Lays out what is known of a series as a page."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from str_core.data.clock import is_calendar
from str_core.data.tables import Table
from str_pipeline.alerting import wording
from str_pipeline.alerting.ledger import Event
from str_pipeline.report import encoding, events, miniatures
from str_pipeline.report.axis import Axis
from str_pipeline.report.encoding import PageTable, Plain

MOST_ROWS = 1_000_000
EVENTS_LISTED = 1_000
# An event gets a small chart for the overview if it may be shown there: it is among the last, and recent.
MOST_GLIMPSES = 3
RECENT_STEPS, RECENT_DAYS = 4, 2
# A series that was accepted at a new level is marked for the longer of these.
NEW_LEVEL_STEPS, NEW_LEVEL_DAYS = 3, 14
DAY = 86_400_000

HISTORY = ("expected", "expected_lower", "expected_upper", "score", "is_anomaly")
# How the names of the estimates in each table begin, in the order in which they are drawn.
DRAWN: dict[str, tuple[str | tuple[str, ...], ...]] = {
    "components": ("trend", ("seasonal_", "effect_"), "remainder"),
    "forecast": ("forecast",),
    "ahead": ("trend", ("seasonal_", "effect_")),
}


@dataclass
class Contents:
    """What a page shows.

    Attributes
    ----------
    portrait
        What `portrait_of` gave, or only its `summary`.
    history
        In the data's units: the columns of `fit.score()`, or else `y` and `fitted`.
    components, forecast
        Those of `fit.to_frame()` and `fit.forecast()`.
    events
        None if the series was not checked for anomalies.
    past_forecasts
        Those that have come due, at the time that they were for: `horizon`, `y`, `forecast`, its bounds and
        their `level`. None where no log is kept.
    levels
        For `components` and `forecast`, the percentage of the bounds that do not have it in their names.
    conditions
        A sentence for each of "warming up" and "no forecast" that holds.
    rows
        The length of the series, if `history` is only its end.
    are_parts_as_in_forecast
        Whether the components are on the scale of the forecast's, and so can be drawn beside them.
    """

    portrait: Plain
    history: Table
    components: Table
    forecast: Table | None = None
    events: list[Event] | None = None
    past_forecasts: Table | None = None
    levels: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    conditions: dict[str, str] = field(default_factory=dict)
    rows: int = 0
    are_parts_as_in_forecast: bool = False

    def page(self) -> bytes:
        stamps = self.history.rows
        axis = Axis.of(stamps, self.portrait.get("timezone"))
        tables = self._tables(axis)
        history = tables["history"]
        x, y = history.exact["x"], history.exact["y"]
        valued, step = np.flatnonzero(np.isfinite(y)), _quantile_above_zero(np.diff(x), 0.5)
        listed = self._listed_events(axis)
        headline: Plain = {
            "rows": max(self.rows, len(stamps)),
            "calendar": is_calendar(stamps),
            "timeOfDay": bool((x % DAY).any()),
            "zone": axis.zone_of(stamps),
            "timezone": axis.timezone,
            "step": step,
            "ends": float(x[valued[-1]]) if len(valued) else None,
            "offset": float(history.exact["offset"][-1]) if "offset" in history.exact else None,
            "checked": self.events is not None or "expected" in history.estimates,
            "conditions": self.conditions | self._new_level(axis, x[-1], step),
            "spark": miniatures.sparkline(y),
        }
        if len(valued) and any(event["state"] != "resolved" for event in self.events or ()):
            headline["latest"] = self._latest_figures(axis)
        recent_from = x[-1] - max(RECENT_STEPS * step, RECENT_DAYS * DAY * headline["calendar"])
        headline["glimpses"] = {
            event["start"]: miniatures.glimpse(history, event, step)
            for event in listed[:MOST_GLIMPSES]
            if event["to"] >= recent_from
        }
        body = {
            "portrait": self.portrait,
            "levels": self.levels,
            "warnings": self.warnings,
            "events": listed,
            "eventCount": len(self.events or ()),
            "logsForecasts": self.past_forecasts is not None,
        }
        return encoding.pack(headline, body, tables)

    def _latest_figures(self, axis: Axis) -> str:
        named, order = self.history.columns, axis.times(self.history.rows)[1]
        row = order[np.isfinite(named["y"][order])][-1]
        expected = encoding.number(named["expected"][row]) if "expected" in named else None
        return (
            ""
            if expected is None
            else wording.figures({"observed": float(named["y"][row]), "expected": expected})
        )

    def _new_level(self, axis: Axis, end: float, step: float) -> dict[str, str]:
        """Once a shift is accepted the series looks normal, which people should not take on trust."""
        since = end - max(NEW_LEVEL_STEPS * step, NEW_LEVEL_DAYS * DAY * is_calendar(self.history.rows))
        for event in reversed(self.events or ()):
            if (
                event["kind"] == "level_shift"
                and event["state"] == "resolved"
                and axis.place(event["end"]) > since
            ):
                start = wording.stamp(wording.local(event["start"], axis.timezone))
                text = (
                    f"It has stayed {event['direction']} since {start}, and is now judged against that level."
                )
                return {"new level": text}
        return {}

    def _tables(self, axis: Axis) -> dict[str, PageTable]:
        history, parts = self.history.columns, self.components.columns
        drawn = [name for name in HISTORY if name in history] if "expected" in history else ["fitted"]
        noise = _quantile_above_zero(np.abs(history["y"] - history[drawn[0]]), 0.25)
        components = names_drawn("components", parts)
        remainder = parts["remainder"] - float(self.portrait.get("areFactors", False))
        tables = {
            "history": _table(axis, self.history, drawn, noise, exact=("y",)),
            "components": _table(
                axis, self.components, components, _quantile_above_zero(np.abs(remainder), 0.25)
            ),
        }
        if self.forecast and len(self.forecast.rows):
            tables["forecast"] = _table(
                axis, self.forecast, names_drawn("forecast", self.forecast.columns), noise
            )
            if (names := names_drawn("ahead", self.forecast.columns)) and self.are_parts_as_in_forecast:
                tables["ahead"] = _table(axis, self.forecast, names, tables["components"].noise)
        if (past := self.past_forecasts) and len(past.rows):
            names = names_drawn("forecast", past.columns)
            tables["past"] = _table(axis, past, names, noise, exact=("y", "horizon", "level"))
        return tables

    def _listed_events(self, axis: Axis) -> list[Plain]:
        """The newest come first."""
        if not self.events:
            return []
        ends = np.array([axis.place(event["end"]) for event in self.events])
        scores = np.array([event["score"] or 0.0 for event in self.events])
        chosen = events.newest_and_strongest(ends, scores, EVENTS_LISTED)
        return [events.in_detail(self.events[number], axis) for number in chosen]


def names_drawn(kind: str, names: Collection[str]) -> list[str]:
    return [name for start in DRAWN[kind] for name in names if name.startswith(start)]


def _table(
    axis: Axis, table: Table, estimates: list[str], noise: float, exact: tuple[str, ...] = ()
) -> PageTable:
    times, order = axis.times(table.rows)
    rows = order[-MOST_ROWS:]
    return PageTable(
        {name: x[-MOST_ROWS:] for name, x in times.items()}
        | {name: table.columns[name][rows] for name in exact},
        {name: table.columns[name][rows] for name in estimates},
        noise,
    )


def _quantile_above_zero(values: np.ndarray, share: float) -> float:
    values = np.sort(values[(values > 0) & (values < np.inf)])
    return float(values[int(share * len(values))]) if len(values) else 0.0
