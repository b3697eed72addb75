"""Joins the rows that the source has sent to the kept ones.

A row that is sent replaces the kept rows of its time. A kept row that is not sent has either been removed
from the data, or been dropped because it was read. Sources drop their oldest rows first, by time or by
arrival. So a row counts as removed only if the source still has a witness: an unchanged row that is both
earlier in time and was delivered before it. In any other case the row stays.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from str_pipeline.stages.long_tables import joined, rows_by_series
from str_pipeline.stages.planning import hash_each_row
from str_pipeline.stages.stamps import positions
from str_pipeline.storage.rows import DELIVERY, KeptSeries

# A few rows that are sent twice must not pass for a source that has all its rows.
WITNESSES_PER_REMOVAL = 2


class Window(NamedTuple):
    """The positions for which the source was asked for a series' rows, without the end."""

    start: float
    end: float


@dataclass
class Evidence:
    """What the batches of one read have shown of the source.

    Attributes:
        unsent: How many rows stay although the source did not send them again.
        witnesses: For each delivery, the earliest position of its rows that the source still has.
    """

    unsent: int = 0
    witnesses: dict[int, float] = field(default_factory=dict)

    def shows_removal_of(self, series: KeptSeries) -> bool:
        """Whether a series that sent nothing has left: the source has other rows as old as its last."""
        return any(
            delivery <= series.last_delivery and position <= series.last_sent
            for delivery, position in self.witnesses.items()
        )


def merged(
    kept: pd.DataFrame,
    sent: pd.DataFrame,
    series: Mapping[str, KeptSeries],
    windows: Mapping[str, Window],
    evidence: Evidence,
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Return the rows in order of series and time, and the first position at which each series has changed.

    Both frames have the column `DELIVERY`. Where it is 0 in `sent`, the row is a bucket without events, which
    only fills a gap.
    """
    if kept.empty:
        return sent, dict.fromkeys(sent["unique_id"].unique(), -math.inf)
    both = joined([kept.assign(**{"strd.sent": False}), sent.assign(**{"strd.sent": True})])
    is_sent, at = both.pop("strd.sent").to_numpy(bool), positions(both["ds"])
    hashes = hash_each_row(both[sent.columns.drop(["unique_id", DELIVERY])])
    deliveries, order, changed_from = both[DELIVERY].to_numpy().copy(), [], {}
    for name, rows in rows_by_series(both).items():
        old, new = rows[~is_sent[rows]], rows[is_sent[rows]]
        fillers, new = new[deliveries[new] == 0], new[deliveries[new] > 0]
        changes = [new]
        if len(old) and len(new):
            is_asked = (at[old] >= windows[name].start) & (at[old] < windows[name].end)
            asked, before = old[is_asked], deliveries[old[is_asked]]
            asked_hashes, new_hashes = _distinct(hashes[asked], at[asked]), _distinct(hashes[new], at[new])
            is_same, is_unsent = np.isin(asked_hashes, new_hashes), ~np.isin(at[asked], at[new])
            is_witness = is_same & (before > 0)
            is_removed = is_unsent & _is_witnessed(at[asked], before, is_witness, at[new[-1]], series[name])
            is_removed &= is_witness.sum() >= WITNESSES_PER_REMOVAL * is_removed.sum()
            if is_witness.any():
                first = asked[is_witness.argmax()]
                known = evidence.witnesses.get(deliveries[first], math.inf)
                evidence.witnesses[deliveries[first]] = min(known, at[first])
            evidence.unsent += int(np.sum(is_unsent & ~is_removed & (before > 0)))
            stays = is_same | (is_unsent & ~is_removed)
            deliveries[asked] = np.where(is_witness, before, is_same * deliveries[new[0]])
            old = np.concatenate([old[~is_asked], asked[stays]])
            new = new[~np.isin(new_hashes, asked_hashes)]
            changes = [new, asked[~stays | (deliveries[asked] != before)]]
        rows = np.concatenate([old, new])
        if len(fillers):
            fillers = fillers[~np.isin(at[fillers], at[rows])]
            rows = np.concatenate([rows, fillers])
        order.append(rows[np.argsort(at[rows], kind="stable")])
        changed_from[name] = at[np.concatenate([*changes, fillers])].min(initial=math.inf)
    both[DELIVERY] = deliveries
    return both.take(np.concatenate(order)).reset_index(drop=True), changed_from


def _is_witnessed(
    at: np.ndarray, deliveries: np.ndarray, is_witness: np.ndarray, last_sent: float, series: KeptSeries
) -> np.ndarray:
    """Which of a series' kept rows the source would have sent again, had they not been revised or removed."""
    oldest = np.minimum.accumulate(np.where(is_witness, deliveries, math.inf))
    # The order within a delivery is unknown. That of the first is taken to be the order of time.
    has_witness = oldest < deliveries + (deliveries == series.first_delivery)
    # A source that ends early may be half written. But rows beyond the watermark have never been believed.
    return has_witness & ((at < last_sent) | (at > series.watermark))


def _distinct(hashes: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Tell equal rows at one time apart, by their count so far."""
    if np.diff(at).all():
        return hashes
    return hashes + pd.Series(hashes).groupby(hashes).cumcount().to_numpy(np.uint64)
