"""Stretches in which a series stood at one value, as in an outage or with a stuck sensor.

Such rows have neither seasons nor noise, so no shape that is added to the model can describe them.
"""

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.data.bounds import are_sparse_counts
from str_core.regression.problem import Problem
from str_core.shocks.durations import Durations
from str_core.shocks.proposals import declared_starts
from str_core.terms.shocks import Shock

FEWEST_ROWS = 6
# A value is common if this share of the rows has it.
COMMON_SHARE = 0.2


def halted_rows(problem: Problem, values: Floats, threshold: float) -> tuple[Bools, list[Shock]]:
    """The rows at which the series stood still, and those of the stretches that are too long for a spike."""
    rows, durations = np.flatnonzero(problem.weights > 0), Durations.of(problem.rows.clock)
    rows = rows[np.argsort(problem.rows.ticks[rows], kind="stable")]
    if problem.chance is not None:
        # A rate stands at zero whenever few events are expected.
        rows = rows[~problem.chance.is_coarse[rows]]
    halted, shocks = np.zeros(len(values), dtype=bool), list[Shock]()
    if len(rows) < FEWEST_ROWS:
        return halted, shocks
    declared = declared_starts(problem, rows)
    launch = rows_before_launch(values[rows], durations)
    later = [
        slice(launch + run.start, launch + run.stop)
        for run in _unlikely_runs(values[rows[launch:]], threshold)
    ]
    for run in [slice(0, launch)] * bool(launch) + later:
        if run.start in declared:
            continue
        halted[rows[run]] = True
        first, last = problem.rows.ticks[rows[run][[0, -1]]].tolist()
        if problem.chance is not None:
            halted |= (problem.weights > 0) & (problem.rows.ticks > first) & (problem.rows.ticks < last)
        is_at_an_end = run.start == 0 or run.stop == len(rows)
        if run.stop - run.start > (durations.lasting - 1 if is_at_an_end else durations.longest_spike):
            shocks.append(Shock("halt", first, last - first))
    # What a series does most of the time is no shock.
    if halted.any() and (
        2 * halted[rows[launch:]].sum() >= len(rows) - launch
        or problem.with_weights(problem.weights * ~halted).dependence()
    ):
        return np.zeros_like(halted), []
    return halted, sorted(shocks)


def rows_before_launch(values: Floats, durations: Durations) -> int:
    """The number of equal `values` at the start, if they are most rows and the rest hardly repeat them.

    An export that is filled with zeros begins like that. The rest must be too long to be an incident.
    """
    count = int(np.argmax(values != values[0]))
    is_launch = 2 * durations.longest_spike <= len(values) - count <= count
    return count if is_launch and np.mean(values[count:] == values[0]) < COMMON_SHARE else 0


def _unlikely_runs(values: Floats, least_deviance: float) -> list[slice]:
    """The runs of equal `values` that are too long to be chance, given how often the others repeat.

    Repeats are taken as a Markov chain, so the nightly or weekly closures of a shop explain each other.
    """
    firsts = np.flatnonzero(np.diff(values, prepend=np.nan))
    repeats = np.diff(firsts, append=len(values)) - 1
    found: list[slice] = []
    runs, total = np.count_nonzero(repeats), int(repeats.sum())
    for run in np.argsort(-repeats, kind="stable")[: np.count_nonzero(repeats + 1 >= FEWEST_ROWS)]:
        runs, total = runs - 1, total - repeats[run]
        # A few repeats say little about the length of runs, so a common value gets the benefit of the doubt.
        share = (np.count_nonzero(values == values[firsts[run]]) - repeats[run]) / len(values)
        elsewhere = share * len(values) / (len(values) - repeats[run])
        if elsewhere > COMMON_SHARE and are_sparse_counts(values):
            break  # They repeat themselves whenever their level is low.
        to_begin, to_go_on = (runs + 1) / (len(firsts) + 1), max((total - runs) / (total + 2), share**0.5)
        if -2 * (np.log(to_begin) + (repeats[run] - 1) * np.log(to_go_on)) < least_deviance:
            break
        found.append(slice(firsts[run], firsts[run] + repeats[run] + 1))
    return found
