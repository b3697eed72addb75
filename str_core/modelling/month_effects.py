"""Trading days and Easter, for the monthly and quarterly series that show them.

Each candidate is tested on the trial fit, with its λs held, so a series without them costs no further search.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from str_core.base.arrays import Floats
from str_core.data.bounds import are_sparse_counts
from str_core.data.sample import Sample
from str_core.modelling.model import Model, Trial, TrialFitter
from str_core.regression.added_columns import gains_of
from str_core.regression.problem import Problem
from str_core.regression.solution import Solution
from str_core.selection.base import SMALLEST_MISFIT
from str_core.selection.reml import residual_freedom
from str_core.terms.base import Context
from str_core.terms.calendar import Easter, TradingDays, without_fixed_part

# The accepted probability of adding either kind of effect to a series that lacks it.
FALSE_EFFECT = 0.01
FEWEST_YEARS = 3
# Easter acts through the holiday itself, or through the shopping of the week or fortnight before.
EASTERS = tuple(Easter(*window, shrinkage=None) for window in ((2, 1), (7, 0), (14, 0)))
CANDIDATES: tuple[TradingDays | Easter, ...] = (TradingDays(shrinkage=None), *EASTERS)
# The columns of trading days, which is the most that a candidate has.
WIDTH = 7


def with_month_effects(model: Model, sample: Sample, estimate: TrialFitter) -> Model:
    """`model` with the trading days and Easter that the data supports, unless it already describes them."""
    clock = sample.rows.clock
    if clock.counts != "month" or clock.step not in (1, 3):
        return model
    pilot = estimate(model)
    values = sample.values[pilot.problem.weights > 0]
    # In sparse counts, a few events would decide the test.
    if len(values) * clock.step < 12 * FEWEST_YEARS or are_sparse_counts(values):
        return model
    taken = {name for term in model.terms for name in (term.kind, term.label)}
    taken |= {"easter"} if "holidays" in taken else set()
    found = max((_supported(pilot, solution, taken) for solution in pilot.solutions), key=len)
    return replace(model, terms=[*model.terms, *(CANDIDATES[one] for one in found)]) if found else model


def _columns(problem: Problem) -> Floats:
    """(rows, candidates, WIDTH), padded with zeros. Building the terms' blocks would cost far more."""
    raw = np.hstack([term.raw_columns(problem.rows) for term in CANDIDATES])
    used = problem.weights > 0
    fitted = problem.rows.take(used)
    table = np.zeros_like(raw)
    table[used] = without_fixed_part(lambda _: raw[used], Context(fitted, (), {}))(fitted)
    columns = np.zeros((len(raw), len(CANDIDATES), WIDTH))
    columns[:, 0], columns[:, 1:, 0] = table[:, :WIDTH], table[:, WIDTH:]
    return columns


def _supported(pilot: Trial, solution: Solution, taken: set[str]) -> list[int]:
    """Choose at most one candidate of each kind, the clearest first, by an F test given those before it."""
    system = solution.system
    columns = pilot.problem.shared("month effects", lambda: _columns(pilot.problem))
    sizes, kinds = columns.any(axis=0).sum(axis=1), np.array([term.kind for term in CANDIDATES])
    rivals = (kinds == kinds[:, None]).sum(axis=1)
    # The pattern and the trend must leave enough rows to judge an effect by.
    is_open = (sizes > 0) & (2 * sizes <= system.observations - solution.edf)
    is_open &= [kind not in taken for kind in kinds]
    misfit = solution.penalised_misfit + SMALLEST_MISFIT * system.observations
    found: list[int] = []
    while is_open.any():
        earlier = columns[:, found].reshape(len(columns), 1, -1)
        together = np.concatenate([earlier.repeat(len(CANDIDATES), axis=1), columns], axis=2)
        totals = gains_of(solution, together)
        gains = np.maximum(totals - totals[found].sum(), 0)
        freedom = np.maximum(residual_freedom(system) - sizes[found].sum() - sizes, 1)
        variance = system.problem.known_variance or np.maximum(misfit - totals, 1e-9 * misfit) / freedom
        chances = special.fdtrc(sizes, freedom, gains / np.maximum(sizes, 1) / variance) * rivals
        best = int(np.lexsort([-gains, np.where(is_open, chances, np.inf)])[0])
        if chances[best] >= FALSE_EFFECT:
            break
        if _is_identified(pilot, together[:, best]) and _outlasts_an_outlier(solution, columns[:, best]):
            found.append(best)
        is_open &= kinds != kinds[best]
    return sorted(found)


def _outlasts_an_outlier(solution: Solution, columns: Floats) -> bool:
    """Whether half of their gain is left without the oddest row, which may be a typo in one April."""
    spike = np.zeros((len(columns), 1))
    spike[np.argmax(np.abs(solution.standard_pulls))] = 1.0
    groups = [np.hstack(pair) for pair in ((columns, 0 * spike), (0 * columns, spike), (columns, spike))]
    alone, of_spike, both = gains_of(solution, np.stack(groups, axis=1))
    return bool(both - of_spike > alone / 2)


def _is_identified(pilot: Trial, columns: Floats) -> bool:
    """Whether the rows that the trial kept can tell these columns from each other and from its free ones."""
    problem = pilot.problem
    free = (problem.matrix @ problem.design.null_space[0]).toarray()
    kept = np.hstack([free, columns[:, columns.any(axis=0)]])[pilot.estimate.weights > 0]
    lengths = np.linalg.norm(kept, axis=0)
    return bool(lengths.all() and np.linalg.matrix_rank(kept / lengths, tol=1e-6) == len(lengths))
