"""Where stamps lie on a chart: in milliseconds on the local clock, or at the numbers themselves."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from str_core.data.clock import is_calendar, moments

EPOCH = datetime.datetime(1970, 1, 1)
MILLISECOND = datetime.timedelta(milliseconds=1)


class Axis(NamedTuple):
    """`timezone` is the model's. Without one, stamps stay on the clock that they came with."""

    timezone: str | None = None

    def zone_of(self, index: pd.Index) -> str:
        return str(self.timezone or getattr(index, "tz", None) or "") if is_calendar(index) else ""

    def times(self, index: pd.Index) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """`x` in order of time, for zoned stamps their `offset` from UTC too, and that order."""
        if not is_calendar(index):
            x = index.to_numpy(float) if index.dtype.kind in "iuf" else np.arange(len(index), dtype=float)
            order = np.argsort(x, kind="stable")
            return {"x": x[order]}, order
        is_zoned = getattr(index, "tz", None) is not None
        instant, wall = moments(index, self.timezone if is_zoned else None)
        order = np.argsort(instant, kind="stable")
        offsets = {"offset": (wall - instant)[order] / 1000} if is_zoned else {}
        return {"x": wall[order] / 1000} | offsets, order

    def local(self, stamp: Any) -> Any:
        """An event's stamp, which is ISO text or a number, on this clock."""
        if not (self.timezone and isinstance(stamp, str)):
            return stamp
        moment = pd.Timestamp(stamp)
        return moment.tz_convert(self.timezone).isoformat() if moment.tz else stamp

    def place(self, stamp: Any) -> float:
        """The `x` of an event's stamp."""
        if not isinstance(stamp, str):
            return float(stamp)
        return (datetime.datetime.fromisoformat(self.local(stamp)).replace(tzinfo=None) - EPOCH) / MILLISECOND
