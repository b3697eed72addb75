"""Events as the report's script reads them."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.alerting import wording
from str_pipeline.alerting.ledger import Event
from str_pipeline.report.axis import Axis
from str_pipeline.report.encoding import Plain, number

STAMPS = ("start", "end", "peak")
TEXTS = ("kind", "direction", "test", "state", "event_id")
NUMBERS = ("score", "observed", "expected", "expected_lower", "expected_upper")


def require_columns(table: pd.DataFrame, names: tuple[str, ...], what: str) -> None:
    if len(table) and (missing := [name for name in names if name not in table.columns]):
        raise InputError(f"`{what}` has no column {missing[0]!r}. It needs {', '.join(names)}.")


def plain_event(row: Mapping[Any, Any]) -> Event:
    """A row of an events table in the form that the ledger has. Only `start` and `end` are needed."""
    event: Event = {name: _plain_stamp(row.get(name)) for name in STAMPS}
    event |= {name: cell if isinstance(cell := row.get(name), str) else "" for name in TEXTS}
    event |= {name: number(row.get(name)) for name in NUMBERS}
    return event | {"rows": int(number(row.get("rows")) or 1)}


def newest_and_strongest(ends: np.ndarray, scores: np.ndarray, most: int) -> np.ndarray:
    """The numbers of the events to list. Half are the newest, so that a mild one of today is not lost."""
    newest = np.argsort(ends, kind="stable")[::-1]
    older = newest[most // 2 :]
    strongest = older[np.argsort(-scores[older], kind="stable")[: most - most // 2]]
    return np.concatenate([newest[: most // 2], strongest])


def outline(event: Event, axis: Axis) -> Plain:
    """What a list shows. `start` is spelt as in the links of alerts, and `from` and `to` are on the chart."""
    extras = {"id": event.get("event_id"), "pass": axis.pass_of(event["start"])}
    return {
        "start": wording.start_in_links(event, axis.timezone),
        "from": axis.place(event["start"]),
        "to": axis.place(event["end"]),
        "at": axis.place(event["start"] if event.get("peak") is None else event["peak"]),
        "kind": event["kind"],
        "direction": event["direction"],
        "score": event["score"] and float(f"{event['score']:.6g}"),
        "figures": wording.figures(event),
    } | {name: value for name, value in extras.items() if value}


def in_detail(event: Event, axis: Axis) -> Plain:
    """What a series' page shows."""
    rest = ("observed", "expected", "expected_lower", "expected_upper", "rows", "test")
    return outline(event, axis) | {name: event[name] for name in rest}


def _plain_stamp(cell: Any) -> str | float | None:
    if isinstance(cell, pd.Period):
        cell = cell.start_time
    if pd.isna(cell):
        return None
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return cell if isinstance(cell, str) else float(cell)
