"""A beam search for the few slices whose leaves have changed by other factors than the rest."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats, Ints
from str_core.causes.likelihood import PARAMETER, Counts, deviance, ratio, sums
from str_core.causes.slices import Grouping, Slice

MOST_CAUSES = 4
# So many accounts are extended, each with so many slices of each number of keys.
BEAM, PROPOSALS = 3, 2
# The deviance that a slice must gain, beyond what chance gives the best of its kind.
EVIDENCE = 9.0
# The worst part of a fault tends to fit a little better than the whole of it. So each further key costs this
# share of a slice's gain, though no more than EVIDENCE where no leaves scatter.
KEY_PRICE = 0.075
# A slice's departure must be the first of these shares of the largest. Up to the second, it must also exceed
# what the slices leave unexplained in their own leaves, or it may be one more piece of a ragged fault.
LEAST_SHARE, SURE_SHARE = 0.01, 0.15
# A slice's deviance must be this many times that of the worst leaf among the rest.
BEYOND_STRAYS = 3.0


class Account(NamedTuple):
    slices: tuple[Slice, ...]
    cells: Ints
    """For each leaf, a bit for each slice that holds it. Slices that overlap have a third factor there."""
    misfit: float
    gain: float
    """The misfit that the slices remove, less their prices."""


def departing_slices(
    groupings: list[Grouping], observed: Floats, expected: Floats, variance: Floats
) -> list[Slice]:
    if not groupings or not (observed - expected).any():
        return []
    # No leaf is known exactly, and one without a variance is taken for a count.
    least = (1e-4 * np.abs(expected) + 1e-7 * np.abs([observed, expected]).max()) ** 2
    variance = np.maximum(np.where(np.isnan(variance), np.abs(expected), variance), least)
    counts, cells = Counts.of(observed, expected, variance), np.zeros(len(observed), dtype=int)
    beam = [best := Account((), cells, counts.misfit(cells)[0], 0.0)]
    for _ in range(MOST_CAUSES):
        wider = [_extended(last, one, counts) for last in beam for one in _proposals(groupings, counts, last)]
        wider.sort(key=lambda one: -one.gain)
        better = (one for one in wider if one.gain > best.gain)
        best = next((one for one in better if _stands_out(one, counts) and _is_no_stray(one, counts)), best)
        # A slice may show nothing until the last of the others is allowed for, so the search goes on.
        distinct: dict[bytes, Account] = {}
        for one in wider:
            distinct.setdefault((one.cells > 0).tobytes(), one)
        beam = list(distinct.values())[:BEAM]
    return list(best.slices)


def _extended(last: Account, one: Slice, counts: Counts) -> Account:
    misfit, is_ragged = counts.misfit(cells := 2 * last.cells + one.members)
    gain = last.misfit - misfit
    gain -= min(KEY_PRICE * abs(gain), np.inf if is_ragged else EVIDENCE) * (len(one.grouping.keys) - 1)
    gain -= one.grouping.price + EVIDENCE + PARAMETER * last.cells[one.members].any()
    return Account((*last.slices, one), cells, misfit, last.gain + gain)


def _proposals(groupings: list[Grouping], counts: Counts, last: Account) -> Iterator[Slice]:
    """The slices that best split the leaves that are left, by Poisson's deviance, which needs only sums."""
    is_left = last.cells == 0
    observed, expected = counts.observed * is_left, counts.expected * is_left
    all_observed, all_expected, best = observed.sum(), expected.sum(), []
    for grouping in groupings:
        inside = sums(grouping.labels, observed), sums(grouping.labels, expected)
        outside = np.maximum(all_observed - inside[0], 0), all_expected - inside[1]
        is_further = np.abs(ratio(*inside) - 1) > np.abs(ratio(*outside) - 1)
        if len(labels := np.flatnonzero(is_further & (outside[1] > 1e-12 * all_expected))):
            gains = np.sum([deviance(one[labels], other[labels]) for one, other in (inside, outside)], axis=0)
            best.append((gains.max() - grouping.price, grouping, labels[gains.argmax()]))
    best.sort(key=lambda one: -one[0])
    for depth in range(1, len(groupings[-1].keys) + 1):
        for _, grouping, label in [one for one in best if len(one[1].keys) == depth][:PROPOSALS]:
            yield Slice(grouping, grouping.labels == label)


def _stands_out(account: Account, counts: Counts) -> bool:
    """Whether each slice departs by an amount that matters, and twice as far as the rest or against it.

    A slice is judged where no other holds it, or two wide slices could stand in for their overlap.
    """
    observed, expected = (sums(account.cells, one * counts.unit, 2**MOST_CAUSES) for one in counts[:2])
    changes, departures = ratio(observed, expected) - 1, np.abs(observed - expected)
    alone = 2 ** np.arange(len(account.slices))
    holds = (np.arange(len(changes)) & alone[:, None]) > 0
    overall = ratio(holds @ observed, holds @ expected) - 1
    left = (counts.observed - counts.expected * (1 + changes)[account.cells]) * counts.unit
    largest = departures[1:].max()
    least = np.clip(np.linalg.norm(left[account.cells > 0]), LEAST_SHARE * largest, SURE_SHARE * largest)
    return bool(
        np.all(changes[alone] * overall > overall**2 / 3)
        and np.all(np.abs(changes[alone] - changes[0]) > abs(changes[0]))
        and np.all(departures[alone] > least)
    )


def _is_no_stray(account: Account, counts: Counts) -> bool:
    """Under noise with heavy tails some leaf is always far out, but then others are nearly as far."""
    observed, expected = sums(account.cells, counts.observed), sums(account.cells, counts.expected)
    factor, is_rest = max(ratio(observed, expected)[0], 1e-9), account.cells == 0
    worst = deviance(counts.observed[is_rest], factor * counts.expected[is_rest]).max()
    alone = 2 ** np.arange(len(account.slices))
    return bool(deviance(observed[alone], factor * expected[alone]).min() > BEYOND_STRAYS * worst)
