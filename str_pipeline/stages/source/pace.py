"""How often the source gets new rows, by the record of the runs, and so when it is overdue."""

from dataclasses import dataclass, replace
from statistics import median_low

from str_pipeline.stages.source.arrivals import STEPS_BEHIND, Arrivals, behind_the_others
from str_pipeline.storage import formats
from str_pipeline.storage.store import Store

HOUR, DAY = 3_600, 86_400
RECENT_WAITS = 9
# A long wait that happened twice is a habit, such as a weekend without loads. One may have been an outage.
HABITUAL_WAIT_RANK = 2
# A wait is remembered for this many times its length: a night for ten days, a weekend for seven weeks.
MEMORY = 20
# Rows that are plain numbers do not show how often they come, so it takes this many waits to know.
FEWEST_WAITS_WITHOUT_DATES = 3


@dataclass(frozen=True)
class Pace:
    """The source as a run found it. Times are seconds since 1970, on the clock of the runs.

    Attributes:
        seen_at: The time of that run.
        advanced_at: That of the last run that found new rows, or else of the first run.
        waits: The recent and the longest waits for new rows, each as the time that it ended and its length.
        due_at: When the source is well overdue. None while nothing shows that it is being added to.
    """

    seen_at: float = 0.0
    advanced_at: float | None = None
    waits: tuple[tuple[float, float], ...] = ()
    due_at: float | None = None

    @property
    def is_overdue(self) -> bool:
        return self.due_at is not None and self.seen_at > self.due_at

    @classmethod
    def read(cls, store: Store, run_id: str | None) -> "Pace":
        """Release 0.2 stored none. Then, as after damage, the record starts anew."""
        try:
            return cls(**store.read_json(f"state/{run_id}/pace.json")) if run_id else cls()
        except (FileNotFoundError, formats.Damaged, TypeError):
            return cls()

    def write(self, store: Store, run_id: str) -> None:
        store.write_json(f"state/{run_id}/pace.json", vars(self))

    def updated(self, before: Arrivals, arrived: Arrivals, now: float, present: float | None) -> "Pace":
        """Enter a run. `present` is its time on the axis of the rows, unless they are plain numbers."""
        advances = [
            max(one.last - before[name].last, one.steady_until - before[name].steady_until)
            for name, one in arrived.items()
            if name in before
        ]
        has_advanced = max(advances, default=0) > 0 or bool(before and arrived.keys() - before.keys())
        if not arrived or (self.advanced_at is not None and not has_advanced):
            return replace(self, seen_at=now)
        waits = self.waits
        if has_advanced:
            # A load that brings a day of rows comes once a day, even if the last run was a minute ago.
            brought = 0.0 if present is None else min((step for step in advances if step > 0), default=0.0)
            waited = 0.0 if self.advanced_at is None else now - self.advanced_at
            waits = _remembered((*waits, (now, max(waited, brought))), now)
        patience = _patience([length for _, length in waits], arrived, present)
        return Pace(now, now, waits, None if patience is None else now + patience)


def _remembered(waits: tuple[tuple[float, float], ...], now: float) -> tuple[tuple[float, float], ...]:
    older = [(end, length) for end, length in waits[:-RECENT_WAITS] if now - end <= MEMORY * length]
    longest = sorted(older, key=lambda wait: wait[::-1])[-HABITUAL_WAIT_RANK:]
    return (*sorted(longest), *waits[-RECENT_WAITS:])


def _patience(waits: list[float], arrived: Arrivals, present: float | None) -> float | None:
    """How long the source may stand still: as long as both its loads and its rows' own gaps allow."""
    of_rows = 0.0
    if present is None:
        if len(waits) < FEWEST_WAITS_WITHOUT_DATES:
            return None
    else:
        behind = set(behind_the_others(arrived, present))
        current = [one for name, one in arrived.items() if one.step and name not in behind]
        of_rows = min((one.patience for one in current), default=0.0)
        if not waits:
            # It was never seen to advance. If its rows reach the present, it is taken to be loaded daily.
            limit = max(of_rows, STEPS_BEHIND * DAY)
            return limit if any(abs(present - one.last) <= limit for one in current) else None
    habit = sorted(waits)[-HABITUAL_WAIT_RANK:][0]
    return max(habit + (STEPS_BEHIND - 1) * median_low(waits[-RECENT_WAITS:]), of_rows, HOUR)
