"""Where stamps lie on a chart: in milliseconds on the local clock, or at the numbers themselves."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from str_core.data.clock import is_calendar, moments
from str_pipeline.alerting.wording import local

EPOCH = datetime.datetime(1970, 1, 1)
MILLISECOND = datetime.timedelta(milliseconds=1)


class Axis(NamedTuple):
    """`timezone` is the model's, or the stamps' own. Without one, stamps stay on their own clock."""

    timezone: str | None = None

    @classmethod
    def of(cls, index: pd.Index, timezone: str | None) -> "Axis":
        own = getattr(index, "tz", None)
        return cls(timezone or getattr(own, "key", None) or getattr(own, "zone", None))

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

    def place(self, stamp: Any) -> float:
        """The `x` of an event's stamp."""
        if not isinstance(stamp, str):
            return float(stamp)
        moment = datetime.datetime.fromisoformat(local(stamp, self.timezone))
        return (moment.replace(tzinfo=None) - EPOCH) / MILLISECOND

    def pass_of(self, stamp: Any) -> str:
        """In an hour that the clocks repeat, the stamp's offset from UTC."""
        if not (self.timezone and isinstance(stamp, str) and (moment := pd.Timestamp(stamp)).tz):
            return ""
        wall = moment.tz_convert(self.timezone)
        is_repeated = pd.isna(wall.tz_localize(None).tz_localize(self.timezone, ambiguous="NaT"))
        return f"UTC{wall.isoformat()[-6:]}" * is_repeated
