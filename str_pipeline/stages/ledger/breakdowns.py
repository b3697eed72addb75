"""Breaks a total's departure down by its parts, from what their monitors expected of their latest rows."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from str_core.causes.blame import Leaves, causes_among
from str_core.data.rates import rate_of
from str_core.dimensions.hierarchy import ALL
from str_pipeline.alerting.ledger import Breakdown
from str_pipeline.alerting.wording import slice_name
from str_pipeline.connectors import prometheus
from str_pipeline.stages.run import Run
from str_pipeline.stages.series.latest import Latest
from str_pipeline.stages.totals import hierarchy_of, names_of_totals

# A breakdown is of an event's latest rows.
MOST_ROWS = 24
# The rest is normal within this many standard deviations, or this share of the whole departure.
NORMAL_IN_SDS, NEGLIGIBLE_SHARE = 4.0, 0.1
UNINFORMATIVE_NAMES = ("y", "value", prometheus.VALUE, None)


class Departure(NamedTuple):
    """A series during an event. For a rate, its values are the numerators.

    Attributes:
        keys: Those of each of its parts, by its name. A series of the source is its own one part.
        own, of_parts: The sums of `Latest.summed`, the second with a row for each part.
        rows: The number of rows that they are taken over.
    """

    keys: pd.DataFrame
    own: np.ndarray
    of_parts: np.ndarray
    rows: int

    @property
    def size(self) -> float:
        return float(self.own[0] - self.own[1])

    @property
    def sizes(self) -> np.ndarray:
        return self.of_parts[:, 0] - self.of_parts[:, 1]

    def is_normal_in(self, parts: np.ndarray) -> bool:
        """Whether these parts together are within their noise, or add next to nothing to the departure."""
        noise = NORMAL_IN_SDS * self.of_parts[parts, 2].sum() ** 0.5
        return bool(abs(self.sizes[parts].sum()) <= max(noise, NEGLIGIBLE_SHARE * abs(self.size)))


def stored_latest(run: Run, name: str) -> Latest:
    record = run.state.summaries.get(name)
    return Latest.load(run.state.cell(name, "latest_scores") if record and record.status == "ok" else b"")


class Breakdowns:
    def __init__(self, run: Run, latest_of: Callable[[str], Latest]) -> None:
        self._run = run
        self._parts = [name for name, one in run.arrivals.items() if not one.is_total]
        self._hierarchy = hierarchy = hierarchy_of(run, self._parts)
        self._totals = {name: number for number, name in enumerate(names_of_totals(hierarchy))}
        self._places = {name: place for place, name in enumerate(self._parts)}
        self._keys = pd.DataFrame(hierarchy.parts, self._parts, list(hierarchy.keys), dtype=object)
        self._latest = functools.cache(latest_of)

    def width(self, name: str) -> int:
        """The number of keys that a series sums over."""
        return self._hierarchy.totals[self._totals[name]].count(ALL) if name in self._totals else 0

    def departure(self, name: str, first: float, last: float) -> Departure:
        parts = self._hierarchy.parts_of(self._totals[name]) if name in self._totals else [self._places[name]]
        at = self._latest(name).scored_between(first, last)[-MOST_ROWS:]
        of_parts = np.array([self._latest(self._parts[part]).summed(at) for part in parts])
        return Departure(self._keys.iloc[parts], self._latest(name).summed(at), of_parts, len(at))

    def of(self, name: str, departure: Departure) -> Breakdown:
        """Its values are rates, or else the means of the rows."""
        is_rate = self._run.spec.source.per is not None
        is_scored = (departure.of_parts[:, 2] > 0) | (is_rate & (departure.of_parts[:, 4] > 0))
        leaves = Leaves(departure.keys[is_scored], *departure.of_parts[is_scored].T[: 5 if is_rate else 3])
        if is_rate:
            leaves = leaves._replace(usual_rate=rate_of(*departure.of_parts[is_scored].T[[5, 4]]))
        causes = causes_among(leaves) if is_scored.sum() > 1 else []
        is_rest = ~np.any([np.zeros(is_scored.sum(), dtype=bool), *(one.members for one in causes)], axis=0)
        rows = 1 if is_rate else departure.rows
        observed, expected = (departure.own[:2] / departure.own[3]).tolist()
        return {
            "metric": self._metric,
            "scope": slice_name(self._run.dimensions_of(name)),
            "observed": observed,
            "expected": expected,
            "parts": len(is_scored),
            "rows": departure.rows,
            "causes": [
                {"slice": one.slice, "kind": one.kind, "share": float(one.share)}
                | {"observed": _known(one.observed / rows), "expected": _known(one.expected / rows)}
                for one in causes
            ],
            "is_rest_normal": departure.is_normal_in(np.flatnonzero(is_scored)[is_rest]),
        }

    @property
    def _metric(self) -> str:
        spec, (value, *others) = self._run.spec, self._run.layout.options.get("value") or [None]
        if others or value in UNINFORMATIVE_NAMES:
            return spec.name
        return f"{value} per {spec.source.per}" if spec.source.per else str(value)


def _known(value: float) -> float | None:
    """A slice without traffic has no rate."""
    return None if np.isnan(value) else float(value)
