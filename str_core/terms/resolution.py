"""Default knots and nodes. They only need to be fine enough: the penalties do the smoothing."""

import math

from str_core.data.clock import Clock
from str_core.seasons.cycles import Cycle, WorkingDays, period, steps_per_turn
from str_core.terms.base import Context

MOST_NODES = 96
# Up to a week of hours, a cycle gets a node for every row.
MOST_EXACT_NODES = 168
TREND_KNOTS_PER_TURN = 12
FEWEST_TREND_INTERVALS = 24
MOST_TREND_INTERVALS = 2000
INTERVALS_WITHOUT_CYCLES = 100


def trend_spacing(context: Context, span: float) -> float:
    clock = context.rows.clock
    longest = max((period(cycle, clock) for cycle in context.cycles), default=None)
    spacing = span / INTERVALS_WITHOUT_CYCLES if longest is None else longest / TREND_KNOTS_PER_TURN
    return max(min(spacing, span / FEWEST_TREND_INTERVALS), span / MOST_TREND_INTERVALS, clock.unit)


def seasonal_spacing(cycle: Cycle, clock: Clock, span: float, nested: bool) -> float:
    """Infinite, for a fixed pattern, below three turns. With fewer, one-off events pass for its change.

    With a shorter cycle `nested` in it, that one carries most of the change, at a fraction of the cost.
    """
    turns = (span + clock.unit) / period(cycle, clock)
    turns_between_knots = max(min(math.sqrt(turns) / 2, 30), 2, turns / 500)
    if nested:
        intervals = math.floor((turns - 2) / max(1.5 * turns_between_knots, 4) + 0.01)
    else:
        intervals = max(math.floor((turns - 2) / turns_between_knots + 0.01), turns > 2.95)
    return span / intervals if intervals > 0 else math.inf


def season_nodes(cycle: Cycle, clock: Clock, copies: tuple[int, ...]) -> int:
    steps = math.ceil(steps_per_turn(cycle, clock) - 1e-9)
    if copies:
        turns = math.lcm(*copies)
        return turns * max(1, min(steps, MOST_EXACT_NODES) // turns)
    if isinstance(cycle, WorkingDays):
        return min(steps + steps % 2 * cycle.transitions, MOST_NODES // 2)
    if cycle == "week":
        return max(len(clock.open_days), min(steps, MOST_EXACT_NODES))
    if cycle == "month":
        # A month's first and last days then fall on or beside a node, whatever its length.
        return min(steps, 30)
    if cycle == "year" and clock.is_sub_daily:
        # Its nodes are in the solver's front throughout, and the remainder's correlation hides finer detail.
        return 52
    return steps if steps <= MOST_EXACT_NODES else MOST_NODES
