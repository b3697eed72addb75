"""Pages that release 0.1 made, which users and pipelines have stored."""

import base64
import json
import re
import zlib

import numpy as np
import pandas as pd

from str_core.data.tables import Table
from str_core.data.transforms import Transform
from str_pipeline.report.contents import Contents
from str_pipeline.report.encoding import Plain, not_a_page
from str_pipeline.report.events import plain_event

ABSENT_CODE = 65535
ROUNDED = (
    "An earlier release made this page. It rounded all but the observed values to 16 bits of their range."
)
THINNED = "It also thinned older rows to their highs and lows."


def upgraded(unique_id: str, compressed: bytes) -> bytes:
    """Today's page, from the compressed part of one of the first format."""
    try:
        old = json.loads(zlib.decompress(compressed))
    except (zlib.error, ValueError):
        raise not_a_page(unique_id) from None
    history, components, forecast = (
        old[name] and _columns(old[name], old["calendar"]) for name in ("history", "components", "forecast")
    )
    transform, is_checked = _transform(old["summary"]), "expected" in history.columns
    if not is_checked:  # It was on the scale of the fit, unlike the forecast beside it.
        history = Table(history.rows, {name: transform.inverse(y) for name, y in history.columns.items()})
    events = [plain_event(event | _stamps(event, old["calendar"])) for event in old["events"]]
    is_thinned = len(history.rows) < old["history"]["rows"]
    portrait = {
        "summary": old["summary"],
        "timezone": old["zone"] or None,
        "transform": "" if transform.power is None else transform.name,
    }
    return Contents(
        portrait,
        history,
        components,
        forecast,
        events if is_checked or events else None,
        warnings=[*old["warnings"], f"{ROUNDED} {THINNED}" if is_thinned else ROUNDED],
        rows=old["history"]["rows"],
    ).page()


def _columns(table: Plain, is_calendar: bool) -> Table:
    return Table(
        _index(_numbers(table["x"]), is_calendar), {name: _numbers(cells) for name, cells in table["columns"]}
    )


def _numbers(encoded: Plain) -> np.ndarray:
    if "floats" in encoded:
        return np.frombuffer(base64.b64decode(encoded["floats"]), "<f8")
    codes = np.frombuffer(base64.b64decode(encoded["codes"]), "<u2")
    return np.where(codes == ABSENT_CODE, np.nan, encoded["low"] + encoded["step"] * codes)


def _index(x: np.ndarray, is_calendar: bool) -> pd.Index:
    return pd.Index(np.rint(x * 1000).astype(np.int64).view("M8[us]") if is_calendar else x)


def _stamps(event: Plain, is_calendar: bool) -> Plain:
    stamps = _index(np.array([event["from"], event["to"], event["at"]]), is_calendar)
    return dict(zip(("start", "end", "peak"), stamps, strict=True))


def _transform(summary: str) -> Transform:
    """Only the summary tells it."""
    found = re.search(r"^Scale +(?:(log1p|log)|Box-Cox with power (\S+))$", summary, re.MULTILINE)
    return Transform.named(found and (found[1] or float(found[2])))
