"""The cycles that the automatic model starts with, and the trend that suits them."""

import math
from collections.abc import Sequence

from str_core.base.errors import warn
from str_core.data.rows import Rows
from str_core.seasons import cycles
from str_core.seasons.cycles import Cycle
from str_core.terms.resolution import TREND_KNOTS_PER_TURN

# With the usual knots, only the pattern could follow a step or a quick swing, and a cycle that has not yet
# repeated would take it for a season.
TREND_KNOTS_PER_FIRST_TURN = 48
# Until a cycle has repeated, a gap counts as this share of a turn at most, so that all of it has been seen.
GAP_IN_FIRST_TURN = 1 / 12


def supported_cycles(
    asked: Sequence[Cycle] | None, rows: Rows, fewest_turns: float
) -> tuple[list[Cycle], list[str]]:
    """Return those of the `asked` cycles, or else of the usual ones, that the rows support, and notes."""
    if asked is None and not rows.clock.has_calendar:
        return [], ["Time is numeric, so no cycle was assumed. Pass `periods` to fit some."]
    kept, left_out, notes = [], [], []
    for cycle in cycles.USUAL_CYCLES if asked is None else asked:
        name, steps = cycles.cycle_name(cycle), cycles.steps_per_turn(cycle, rows.clock)
        if steps < 2 - 1e-9:
            if asked:
                left_out.append(f"The cycle {name!r} is left out: one turn holds fewer than 2 rows.")
            continue
        if (turns := cycles.turns_covered(cycle, rows)) < cycles.TWO_TURNS:
            turns = cycles.turns_covered(cycle, rows, GAP_IN_FIRST_TURN)
        # Weekly rows cover a year but for a day, which is less than half a row.
        if turns >= max(fewest_turns, 1 - 0.5 / steps):
            kept.append(cycle)
            if turns < cycles.TWO_TURNS:
                notes.append(
                    f"The data covers only {max(turns, 1):.2f} turns of the cycle {name!r}, so its pattern "
                    "is uncertain, and forecast intervals are wider for that."
                )
        elif asked or turns >= 0.5 or not kept:
            count = round(fewest_turns)
            left_out.append(
                f"The cycle {name!r} is left out: it needs {count} {'turn' if count == 1 else 'turns'}, "
                f"about {count * steps:,.0f} rows, and the data covers {turns:.2g}."
            )
    for text in left_out if asked else []:
        warn(text)
    return kept, [*left_out, *notes]


def first_turn_spacing(kept: Sequence[Cycle], rows: Rows) -> float | None:
    """The spacing of the trend's knots while the longest cycle has yet to repeat. None is the default."""
    clock = rows.clock
    longest = max(kept, key=lambda cycle: cycles.period(cycle, clock), default=None)
    if longest is None or cycles.turns_covered(longest, rows) >= cycles.TWO_TURNS:
        return None
    steps = cycles.period(longest, clock) / clock.unit
    if steps <= TREND_KNOTS_PER_TURN:
        return None
    return clock.unit * max(math.floor(steps / TREND_KNOTS_PER_FIRST_TURN), 1)
