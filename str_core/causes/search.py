"""The search for the few slices whose leaves have changed by other factors than the rest.

Each slice has one factor, each overlap of slices has one, and so has the rest. The misfit is Poisson's
deviance, with each leaf weighted so that its variance is the given one.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from str_core.base.arrays import Bools, Floats, Ints
from str_core.causes.slices import Grouping

MOST_CAUSES = 4
BEAM = 5
# The given variances count as much as this many leaves in the estimate of their common factor.
TRUST = 3.0
# The deviance, beyond what chance gives the best slice, that a slice must gain.
EVIDENCE = 8.0
# A slice must depart this many times as far as the rest.
CONTRAST = 2.0
LEAST_SHARE = 0.15


class Slice(NamedTuple):
    grouping: Grouping
    members: Bools


class Account(NamedTuple):
    """Some slices, and how well they account for the leaves."""

    slices: tuple[Slice, ...]
    cells: Ints
    """For each leaf, a bit for each slice that holds it."""
    misfit: float
    leaves: float
    """How many leaves the misfit is, in effect, spread over."""

    @property
    def price(self) -> float:
        return sum(one.grouping.price + EVIDENCE for one in self.slices)


def departing_slices(
    groupings: list[Grouping], observed: Floats, expected: Floats, variance: Floats
) -> list[Slice]:
    if not groupings or not (observed - expected).any():
        return []
    # No leaf is known exactly, and one without a variance is taken for a count.
    least = (1e-4 * np.abs(expected) + 1e-7 * np.abs([observed, expected]).max()) ** 2
    variance = np.maximum(np.where(np.isnan(variance), np.abs(expected), variance), least)
    search = _Search(groupings, observed, expected, variance)
    beam = [search.account((), np.zeros(len(observed), dtype=int))]
    tried = list(beam)
    for _ in range(MOST_CAUSES):
        wider = {
            (one.cells > 0).tobytes(): one for last in beam[::-1] for one in search.extensions(last)[::-1]
        }
        beam = sorted(wider.values(), key=lambda one: one.misfit)[:BEAM]
        tried += beam
    tried = [one for one in tried if search.stands_out(one)]
    leaves = min(tried, key=lambda one: one.misfit).leaves
    return list(min(tried, key=lambda one: (leaves + TRUST) * np.log(TRUST + one.misfit) + one.price).slices)


class _Search:
    def __init__(
        self, groupings: list[Grouping], observed: Floats, expected: Floats, variance: Floats
    ) -> None:
        self.groupings, self.departures = groupings, observed - expected
        deviation = np.sqrt(variance)
        sizes = np.where(expected > 0, expected, deviation)
        if min(observed.min(), expected.min()) < 0:
            # Far from zero, Poisson's deviance is the sum of squares, which suits values of either sign.
            sizes = np.abs(expected) + deviation
            sizes *= 10 * max(1, np.abs(self.departures / sizes).max())
        self.sizes = sizes
        self.expected = sizes**2 / variance
        self.observed = np.maximum(sizes + self.departures, 0) * sizes / variance

    def account(self, slices: tuple[Slice, ...], cells: Ints) -> Account:
        fitted = (
            self.expected
            * _ratio(np.bincount(cells, self.observed), np.bincount(cells, self.expected))[cells]
        )
        misfits = _deviance(self.observed, fitted)
        total = max(float(misfits.sum()), 0.0)
        leaves = min(3 * total**2 / max(misfits @ misfits, 1e-300), len(cells) - 1)
        return Account(slices, cells, total, leaves)

    def extensions(self, last: Account) -> list[Account]:
        """The best accounts with one more slice."""
        observed, expected = self.observed * (last.cells == 0), self.expected * (last.cells == 0)
        all_observed, all_expected, best = observed.sum(), expected.sum(), []
        for grouping in self.groupings:
            inside = np.bincount(grouping.labels, observed), np.bincount(grouping.labels, expected)
            outside = np.maximum(all_observed - inside[0], 0), all_expected - inside[1]
            is_further = np.abs(_ratio(*inside) - 1) > np.abs(_ratio(*outside) - 1)
            places = np.flatnonzero(is_further & (outside[1] > 1e-9 * all_expected))
            if len(places):
                gains = sum(_deviance(one[places], other[places]) for one, other in (inside, outside))
                best.append((gains.max() - grouping.price, grouping, places[gains.argmax()]))
        found: dict[bytes, Account] = {}
        for _, grouping, label in sorted(best, key=lambda one: -one[0]):
            members = grouping.labels == label
            if len(found) < BEAM and members.tobytes() not in found:
                slices = (*last.slices, Slice(grouping, members))
                found[members.tobytes()] = self.account(slices, 2 * last.cells + members)
        return list(found.values())

    def stands_out(self, account: Account) -> bool:
        """Whether each slice departs much further than the rest, and by an amount that matters."""
        departures, sizes = (
            np.bincount(account.cells, self.departures),
            np.bincount(account.cells, self.sizes),
        )
        alone = 2 ** np.arange(len(account.slices))
        if not len(alone):
            return True
        if alone[-1] >= len(sizes):
            return False
        changes = np.divide(departures, sizes, np.zeros(len(sizes)), where=sizes > 0)
        return bool(
            np.all(np.abs(changes[alone] - changes[0]) > (CONTRAST - 1) * abs(changes[0]))
            and np.all(np.abs(departures[alone]) > LEAST_SHARE * np.abs(departures).max())
        )


def _ratio(observed: Floats, expected: Floats) -> Floats:
    return np.divide(observed, expected, np.ones(len(observed)), where=expected > 0)


def _deviance(observed: Floats, expected: Floats) -> Floats:
    return 2 * (xlogy(observed, _ratio(observed, expected)) - observed + expected)
