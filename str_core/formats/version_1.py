"""The rules of format 1, frozen.

That format did not store its knots, centres or scale. The first release worked them out again on loading,
by these rules. They repeat code that may since have changed, and must never follow it.
"""

import math
from collections.abc import Sequence

import numpy as np

from str_core.base.arrays import Floats
from str_core.data.rows import Rows
from str_core.inference.damping import DampingRule
from str_core.regression.design import Binding
from str_core.regression.problem import Scaling
from str_core.seasons.cycles import copies_within
from str_core.terms.base import Context, Grid, Term
from str_core.terms.covariates import StaticCovariate
from str_core.terms.smooth import Seasonal, SurfaceTerm

DAMPING_RULE = DampingRule(bandwidths=0.5, long_gap=12)


def binding(terms: Sequence[Term], rows: Rows) -> Binding:
    """`rows` are those that the fit used."""
    context = Context(rows, tuple(term.whole_cycle for term in terms if term.whole_cycle is not None), {})
    grids = [(term.label, _grid(term, context)) for term in terms if isinstance(term, SurfaceTerm)]
    centres = []
    for term in terms:
        if _has_trend(terms) and isinstance(term, StaticCovariate):
            values = term.bind(context).columns(rows).toarray()
            if np.ptp(values) > 0 and abs(values.mean()) > 10 * values.std():
                centres.append((term.label, float(values.mean())))
    return Binding(tuple(grids), tuple(centres))


def scaling(terms: Sequence[Term], values: Floats) -> Scaling:
    """`values` are those that the fit used, on its scale."""
    offset = float(np.median(values)) if _has_trend(terms) else 0.0
    largest = float(np.abs(values - offset).max())
    if largest == 0:
        return Scaling(offset, 1.0)
    return Scaling(offset, largest * float(np.sqrt(np.mean(((values - offset) / largest) ** 2))))


def _has_trend(terms: Sequence[Term]) -> bool:
    return any(term.role == "trend" for term in terms)


def _grid(term: SurfaceTerm, context: Context) -> Grid:
    rows, copies = context.rows, []
    times = rows.time[rows.between(term.start, None)]
    first, last = float(times.min()), float(times.max())
    if isinstance(term.knots, tuple):
        knots = [rows.locate(knot) for knot in term.knots]
    else:
        count = term.knots
        if count is None:
            assert term.spacing is not None, "a fitted model has its knots or their spacing written in"
            count = math.ceil((last - first) / rows.clock.duration(term.spacing, "") * (1 - 1e-9)) + 1
        knots = np.linspace(first, last, count if last > first else 1).tolist()
    if isinstance(term, Seasonal) and term.distinct:
        nested = copies_within(term.cycle, context.cycles, rows.clock)
        copies = [turns for turns in nested if 2 * turns <= max(term.nodes or 0, 96)]
    return Grid(tuple(knots), knots[-1] - knots[0] or last - first or rows.clock.unit, tuple(copies))
