"""Sharp peaks on top of a smooth seasonal surface."""

from collections.abc import Sequence
from difflib import get_close_matches

import numpy as np

from str_core.base.arrays import Floats
from str_core.base.errors import InputError
from str_core.data.rows import Rows
from str_core.seasons import slots
from str_core.seasons.cycles import cycle_name
from str_core.terms.base import Block, ColumnBlock, Context
from str_core.terms.composite import SumBlock


def with_peaks(surface: Block, peaks: Sequence[str], context: Context) -> Block:
    term = surface.term
    assert term.whole_cycle is not None
    cycle = cycle_name(term.whole_cycle)

    def indicators(rows: Rows) -> Floats:
        columns = []
        for peak in peaks:
            if (inside := slots.rows_in(peak, cycle, rows)) is None:
                known = [name for naming in slots.namings(cycle, rows.clock) for name in naming.names]
                nearest = get_close_matches(peak, known, n=1) or known[:1]
                remedy = f"Did you mean {nearest[0]!r}?" if nearest else "Leave `peaks` out."
                raise InputError(f"At this cadence, {term.label!r} has no place named {peak!r}. {remedy}")
            columns.append(inside)
        return np.column_stack(columns).astype(float)

    # Like the surface, the peaks average zero.
    shares = indicators(context.rows.take(term.is_active(context.rows))).mean(axis=0)
    heights = ColumnBlock(
        term,
        peaks,
        lambda rows: (indicators(rows) - shares) * term.is_active(rows)[:, None],
        context,
        {"peak": range(len(peaks))},
    )
    return SumBlock(term, [surface, heights])
