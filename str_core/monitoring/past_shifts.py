"""The level shifts and outages that a tracker found in a fit's own rows. Arrays are in order of time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints
from str_core.data.transforms import Transform
from str_core.monitoring.calibration import COLLAPSED_SHARE, HABITUAL_SHARE
from str_core.monitoring.tracker import Shift

# At least this share of a level shift must happen at once. Otherwise it may be a steep stretch of the trend.
LEAST_ABRUPT_SHARE = 0.4


class PastShifts(NamedTuple):
    starts: Ints = np.empty(0, dtype=int)
    sizes: Floats = np.empty(0)
    scale: Transform = Transform()
    """The scale on which they add to the series. Where seasons grow with the level, a shift scales them."""

    @classmethod
    def estimate(
        cls, starts: Ints, y: Floats, kept: Bools, scale: Transform, residuals_of: Callable[[Floats], Floats]
    ) -> "PastShifts":
        """Estimate the sizes from the residuals, allowing for what the model absorbs of a step.

        The fit's own residuals would not do: they need not average zero, and a step adds up their bias.
        """
        steps = 1.0 * (np.arange(len(y)) >= starts[:, None])
        left = np.array([residuals_of(step)[kept] for step in steps])
        residuals = residuals_of(np.where(kept, scale.forward(y), 0.0))[kept]
        sizes = np.linalg.lstsq(steps[:, kept] @ left.T, steps[:, kept] @ residuals, rcond=None)[0]
        return cls(starts, sizes, scale)

    def added_to(self, values: Floats, rows: Ints | None = None, times: float = 1) -> Floats:
        """Add to each value the shifts that have begun by its row, which is by default its position."""
        if not len(self.starts):
            return values
        begun = np.searchsorted(self.starts, np.arange(len(values)) if rows is None else rows, side="right")
        offsets = np.append(0.0, np.cumsum(self.sizes))[begun]
        return self.scale.inverse(self.scale.forward(values) + times * offsets)

    def stops(self, heights: Floats, lasting: int) -> list[slice]:
        """The stretches after a shift in which almost nothing is left of the series' `heights`."""
        found = []
        for start in self.starts[self.sizes < 0].tolist():
            before = heights[:start][~np.isnan(heights[:start])][-lasting:]
            is_up = np.abs(heights[start:]) > COLLAPSED_SHARE * np.median(before)
            stretch = slice(start, start + int(np.append(is_up, True).argmax()))
            if np.count_nonzero(~np.isnan(heights[stretch])) >= lasting:
                found.append(stretch)
        return found


def without_outages(shifts: list[Shift], steps: Floats) -> tuple[list[Shift], Bools]:
    """Split off the rows of outages that ended. Each is one incident, unless they are a habit."""
    outages, inside = [one for one in shifts if one.undone < one.sure == np.inf], np.zeros(len(steps), bool)
    for outage in outages:
        inside |= (steps >= outage.first) & (steps < outage.undone)
    if inside.mean() > HABITUAL_SHARE:
        return shifts, np.zeros_like(inside)
    return [shift for shift in shifts if shift not in outages], inside


def starts_of(shifts: Sequence[Shift], steps: Floats, level: Floats, reach: int) -> Ints:
    """Find the rows at which the abrupt shifts start. A small one is noticed late, so `level` locates it."""
    starts = set()
    for step in [step for shift in shifts for step in (shift.first, shift.undone)]:
        row = int(np.searchsorted(steps, step))
        if reach <= row <= len(steps) - reach:
            near = level[row - reach : row + reach]
            before, after = np.median(near[:reach]), np.median(near[reach:])
            moved = np.clip((near - before) / (after - before or 1), 0, 1) - 0.5
            row += 1 - reach + int(np.argmin(np.cumsum(moved[:-1])))
            if _abrupt_share(level, row, reach) >= LEAST_ABRUPT_SHARE:
                starts.add(row)
    return np.array(sorted(starts), dtype=int)


def _abrupt_share(level: Floats, row: int, reach: int) -> float:
    """How much of the rise across `row` is left when the slopes on its two sides are taken out."""
    sides, lag = (level[max(row - reach, 0) : row], level[row : row + reach]), reach // 2
    rises = np.concatenate([side[lag:] - side[:-lag] for side in sides])
    whole = np.median(sides[1]) - np.median(sides[0])
    return float(1 - np.median(rises) / lag * reach / whole) if whole and len(rises) else 0.0
