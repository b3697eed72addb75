"""Trading days and Easter, for the monthly and quarterly series that show them.

Each candidate is tested on the trial fit, with its λs held, so a series without them costs no further search.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from str_core.base.arrays import Floats
from str_core.data.bounds import are_sparse_counts
from str_core.data.sample import Sample
from str_core.inference.posterior import Posterior
from str_core.modelling.model import Estimated, Estimator, Model
from str_core.regression.added_columns import gains_of_groups
from str_core.regression.problem import Problem
from str_core.selection.base import SMALLEST_MISFIT
from str_core.selection.reml import residual_freedom
from str_core.terms.base import Context, Term
from str_core.terms.calendar import Easter, TradingDays

# The accepted probability of adding either kind of effect to a series that lacks it.
FALSE_EFFECT = 0.01
FEWEST_YEARS = 3
# Easter acts through the holiday itself, or through the shopping of the week or fortnight before.
TRADING_DAYS = TradingDays(shrinkage=None)
EASTERS = tuple(Easter(*window, shrinkage=None) for window in ((2, 1), (7, 0), (14, 0)))


class _Candidate(NamedTuple):
    term: Term
    columns: Floats


def with_month_effects(model: Model, sample: Sample, estimate: Estimator) -> Model:
    """`model` with the trading days and Easter that the data supports, unless it already describes them."""
    clock = sample.rows.clock
    if clock.counts != "month" or clock.step not in (1, 3):
        return model
    pilot = estimate(model)
    values = sample.values[pilot.problem.weights > 0]
    # In sparse counts, one or two events would decide the test.
    if len(values) * clock.step < 12 * FEWEST_YEARS or are_sparse_counts(values):
        return model
    taken = {name for term in model.terms for name in (term.kind, term.label)}
    kinds: list[tuple[Term, ...]] = [] if "trading_days" in taken else [(TRADING_DAYS,)]
    if not taken & {"easter", "holidays"}:
        kinds.append(EASTERS)
    found = _supported(pilot, [[_candidate(term, pilot.problem) for term in kind] for kind in kinds])
    return replace(model, terms=[*model.terms, *(one.term for one in found)]) if found else model


def _candidate(term: Term, problem: Problem) -> _Candidate:
    def columns() -> Floats:
        context = Context(problem.rows.take(problem.weights > 0), (), {})
        return term.bind(context).columns(problem.rows).toarray()

    return _Candidate(term, problem.shared(term, columns))


def _supported(pilot: Estimated, kinds: list[list[_Candidate]]) -> list[_Candidate]:
    """Choose at most one candidate of each kind, the clearest first, by an F test given those before it."""
    solution = Posterior(pilot.problem, pilot.estimate).solution
    system, known = solution.system, solution.system.problem.known_variance
    misfit = solution.penalised_misfit + SMALLEST_MISFIT * system.observations
    found: list[_Candidate] = []
    freedom, gained = residual_freedom(system), 0.0
    while kinds:
        tests = []
        for kind in kinds:
            for one in kind:
                # The pattern and the trend must leave enough rows to judge the effect by.
                if system.observations - solution.edf < 2 * (size := one.columns.shape[1]):
                    continue
                columns = np.hstack([other.columns for other in (*found, one)])
                gain = max(float(gains_of_groups(solution, columns[:, None], ())[0]) - gained, 0.0)
                variance = known or max(misfit - gained - gain, 1e-9 * misfit) / max(freedom - size, 1)
                chance = special.fdtrc(size, freedom - size, gain / size / variance) * len(kind)
                if chance < FALSE_EFFECT and _is_identified(pilot, columns):
                    tests.append((chance, gain, one, kind))
        if not tests:
            break
        _, gain, best, kind = min(tests, key=lambda test: (test[0], -test[1]))
        found, kinds = [*found, best], [other for other in kinds if other is not kind]
        freedom, gained = freedom - best.columns.shape[1], gained + gain
    return sorted(found, key=lambda one: one.term.kind, reverse=True)


def _is_identified(pilot: Estimated, columns: Floats) -> bool:
    """Whether the rows that the trial kept can tell these columns from each other and from its free ones."""
    problem = pilot.problem
    free = (problem.matrix @ problem.design.null_space[0]).toarray()
    kept = np.hstack([free, columns])[pilot.estimate.weights > 0]
    lengths = np.linalg.norm(kept, axis=0)
    return bool(lengths.all() and np.linalg.matrix_rank(kept / lengths, tol=1e-6) == len(lengths))
