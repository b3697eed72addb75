"""Default knots and nodes. They only need to be fine enough: the penalties do the smoothing.

A spacing is a step or a share of a cycle, times a power of two. So new rows only add knots, until a series
has grown so much that every second knot is dropped. No knot ever moves.
"""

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
MOST_INTERVALS_WITHOUT_CYCLES = 160
MOST_SEASONAL_INTERVALS = 500


def _power_of_two_from(least: float) -> float:
    return 2.0 ** math.ceil(math.log2(max(least, 1e-9)) - 1e-9)


def trend_spacing(context: Context, span: float) -> float:
    clock = context.rows.clock
    longest = max((period(cycle, clock) for cycle in context.cycles), default=None)
    if longest is None:
        return clock.unit * max(_power_of_two_from(span / clock.unit / MOST_INTERVALS_WITHOUT_CYCLES), 1)
    usual = max(longest / TREND_KNOTS_PER_TURN, clock.unit)
    if span < usual * FEWEST_TREND_INTERVALS / 2:
        return max(usual * _power_of_two_from(span / usual / FEWEST_TREND_INTERVALS), clock.unit)
    return usual * max(_power_of_two_from(span / usual / MOST_TREND_INTERVALS), 1)


def seasonal_spacing(cycle: Cycle, clock: Clock, span: float, nested: bool) -> float:
    """The spacing of a seasonal component's knots. Below three turns it is infinite, which fixes the pattern.

    With so few turns, one-off events would be mistaken for a change of pattern. If a shorter cycle is
    `nested` in this one, the spacing is doubled, because that cycle carries most of the change more cheaply.
    """
    length = period(cycle, clock)
    turns = (span + clock.unit) / length
    if turns < (5.95 if nested else 2.95):
        return math.inf
    least = max(min(math.sqrt(turns) / 3, 32), 2, turns / MOST_SEASONAL_INTERVALS)
    return length * _power_of_two_from(least) * (2 if nested else 1)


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
        # All of the year's nodes stay in the solver's front, so they are costly, and the remainder's
        # correlation hides finer detail anyway.
        return 52
    return steps if steps <= MOST_EXACT_NODES else MOST_NODES
