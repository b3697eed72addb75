"""Rows in groups, arranged so that every group's median takes one sort."""

from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats, Ints


class Groups(NamedTuple):
    labels: Ints
    """Each row's group, numbered from 0 without gaps."""
    slots: Ints
    """The rows of each group, as (groups, most rows), padded with −1."""
    counts: Ints

    @classmethod
    def of(cls, labels: Ints) -> "Groups":
        """`labels` are small whole numbers."""
        counts = np.bincount(labels := labels - labels.min())
        labels, counts = (np.cumsum(counts > 0) - 1)[labels], counts[counts > 0]
        slots = np.full((len(counts), counts.max()), -1)
        slots[np.arange(counts.max()) < counts[:, None]] = np.argsort(labels, kind="stable")
        return cls(labels, slots, counts)

    def in_order(self, values: Floats, places: Ints) -> Floats:
        """For each group, the value at its place when they are sorted."""
        ordered = np.concatenate([values, [np.inf]]).take(self.slots)
        ordered.sort()
        return ordered[np.arange(len(places)), places]
