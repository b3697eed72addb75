"""Breaks a total's departure down by its parts, from what their monitors expected of their latest rows."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from str_core.causes.blame import Leaves, causes_among
from str_core.data.rates import rate_of
from str_core.dimensions.hierarchy import ALL
from str_pipeline.alerting.ledger import Breakdown
from str_pipeline.alerting.lifecycle import Sighting
from str_pipeline.alerting.wording import slice_name
from str_pipeline.connectors import prometheus
from str_pipeline.stages.run import Run
from str_pipeline.stages.series.latest import Latest, Summed
from str_pipeline.stages.totals import hierarchy_of, names_of_totals

# A breakdown is of an event's latest rows.
MOST_ROWS = 24
# So many rows before an event show which parts had departed already.
ROWS_BEFORE_EVENT = 3
# Events that are this many steps apart are still at the same time.
NEARBY_STEPS = 3
# With fewer rows, a part's own monitor may not know its cycles yet.
YOUNG_ROWS = 48
# The rest is normal within this many standard deviations, or this share of the whole departure.
NORMAL_IN_SDS, NEGLIGIBLE_SHARE = 4.0, 0.1
UNINFORMATIVE_NAMES = ("y", "value", prometheus.VALUE, None)


class Departure(NamedTuple):
    """A series during an event.

    Attributes:
        keys: Those of each of its parts, by its name. A series of the source is its own one part.
        rows: The number of rows that the sums are taken over.
    """

    keys: pd.DataFrame
    own: Summed
    of_parts: Summed
    rows: int

    @property
    def size(self) -> float:
        return float(self.own.observed - self.own.expected)

    @property
    def sizes(self) -> np.ndarray:
        return self.of_parts.observed - self.of_parts.expected

    @property
    def unseen(self) -> float:
        """What the parts depart by beyond the whole, whose monitor expects other things than theirs do.

        A change of mix moves only the whole, and is no such disagreement.
        """
        parts = Summed(*map(np.sum, self.of_parts))
        expected = (
            parts.expected_at_usual_per * parts.per / parts.usual_per if parts.usual_per else parts.expected
        )
        return float(parts.observed - expected - self.size)

    def departed_in(self, earlier: Summed) -> np.ndarray:
        """What each part would depart by now, had it gone on as in these rows. It is 0 within its noise."""
        gaps = earlier.observed - earlier.expected
        growth = np.nan_to_num(rate_of(abs(self.of_parts.expected), abs(earlier.expected)))
        return (abs(gaps) > NORMAL_IN_SDS * earlier.variance**0.5) * gaps * growth

    def reconciled(self, room: np.ndarray) -> "Departure":
        """Expect of the parts what the whole does. Each expected value moves by at most its signed `room`."""
        parts, room = self.of_parts, room * (room * self.unseen > 0)
        if not room.any():
            return self
        moves = room * min(self.unseen / room.sum(), 1)
        at_usual_per = np.nan_to_num(rate_of(moves * parts.usual_per, parts.per))
        return self._replace(
            of_parts=parts._replace(
                expected=parts.expected + moves,
                expected_at_usual_per=parts.expected_at_usual_per + at_usual_per,
            )
        )

    def inferred(self, is_young: np.ndarray) -> "Departure":
        """Expect of these parts what the others leave of the whole, and only as surely as of the whole."""
        sizes = is_young * np.maximum(abs(self.of_parts.expected), abs(self.of_parts.observed))
        if not sizes.any():
            return self
        shares = sizes / sizes.sum()
        found = self.reconciled(shares * self.unseen)
        variance = np.where(shares > 0, shares * self.own.variance, self.of_parts.variance)
        return found._replace(of_parts=found.of_parts._replace(variance=variance))

    def is_normal_in(self, parts: np.ndarray) -> bool:
        """Whether these parts together are within their noise, or add next to nothing to the departure."""
        noise = NORMAL_IN_SDS * self.of_parts.variance[parts].sum() ** 0.5
        return bool(abs(self.sizes[parts].sum()) <= max(noise, NEGLIGIBLE_SHARE * abs(self.size)))


def stored_latest(run: Run, name: str) -> Latest:
    record = run.state.summaries.get(name)
    return Latest.load(run.state.cell(name, "latest_scores") if record and record.status == "ok" else b"")


class Breakdowns:
    def __init__(
        self, run: Run, latest_of: Callable[[str], Latest], seen: Mapping[str, list[Sighting]]
    ) -> None:
        self._run, self._seen = run, seen
        self._parts = [name for name, one in run.arrivals.items() if not one.is_total]
        self._hierarchy = hierarchy = hierarchy_of(run, self._parts)
        self._totals = {name: number for number, name in enumerate(names_of_totals(hierarchy))}
        self._places = {name: place for place, name in enumerate(self._parts)}
        self._keys = pd.DataFrame(hierarchy.parts, self._parts, list(hierarchy.keys), dtype=object)
        self._latest = functools.cache(latest_of)

    def width(self, name: str) -> int:
        """The number of keys that a series sums over."""
        return self._hierarchy.totals[self._totals[name]].count(ALL) if name in self._totals else 0

    def departure(self, name: str, first: float, last: float, since: float = -np.inf) -> Departure:
        """That of the event from `first` to `last`, in its rows from `since` on."""
        parts = self._hierarchy.parts_of(self._totals[name]) if name in self._totals else [self._places[name]]
        own, arrivals = self._latest(name), self._run.arrivals
        at = own.scored_between(max(first, since), last)[-MOST_ROWS:]
        found = Departure(self._keys.iloc[parts], own.summed(at), self._summed(parts, at), len(at))
        if abs(found.unseen) > NEGLIGIBLE_SHARE * abs(found.size):
            # The total may have settled at a new level while the event of its dead part is still open.
            # The oldest rows stand in if none from before the event is kept any more.
            earlier = own.at[: max(int(own.at.searchsorted(first)), 1)][-ROWS_BEFORE_EVENT:]
            found = found.reconciled(found.departed_in(self._summed(parts, earlier)))
            # Or a part may have settled, while the total still expects the old level.
            start = first - NEARBY_STEPS * arrivals[name].step
            shifts = np.array([self._shift_of(part, start, last) for part in found.keys.index])
            found = found.reconciled(-shifts * found.of_parts.per)
        # A part that has only just begun has a far worse monitor than its total.
        lengths = np.array([arrivals[part].rows for part in found.keys.index])
        return found.inferred(lengths < min(YOUNG_ROWS, arrivals[name].rows))

    def _shift_of(self, part: str, first: float, last: float) -> float:
        """How far the part has moved in a row, by the new levels that it took on between these positions."""
        events = (one.event for one in self._seen.get(part, ()) if first <= one.last < last)
        settled = (one for one in events if (one["kind"], one["state"]) == ("level_shift", "resolved"))
        return sum(one["observed"] - one["expected"] for one in settled)

    def _summed(self, parts: Iterable[int], at: np.ndarray) -> Summed:
        return Summed(*np.transpose([self._latest(self._parts[part]).summed(at) for part in parts]))

    def of(self, name: str, departure: Departure) -> Breakdown:
        """Its values are rates, or else the means of the rows."""
        is_rate = self._run.spec.source.per is not None
        is_scored = (departure.of_parts.variance > 0) | (is_rate & (departure.of_parts.usual_per > 0))
        own, parts = departure.own, Summed(*(column[is_scored] for column in departure.of_parts))
        leaves = Leaves(departure.keys[is_scored], parts.observed, parts.expected, parts.variance)
        if is_rate:
            usual_rate = rate_of(parts.expected_at_usual_per, parts.usual_per)
            leaves = leaves._replace(per=parts.per, usual_per=parts.usual_per, usual_rate=usual_rate)
        causes = causes_among(leaves) if is_scored.sum() > 1 else []
        is_rest = ~np.any([np.zeros(is_scored.sum(), dtype=bool), *(one.members for one in causes)], axis=0)
        rows = 1 if is_rate else departure.rows
        return {
            "metric": self._metric,
            "scope": slice_name(self._run.dimensions_of(name)),
            "observed": float(own.observed / own.per),
            "expected": float(own.expected / own.per),
            "parts": int(is_scored.sum()),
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
