"""Judged rows on the original scale, with the user's direction and minimum size applied."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats, Ints
from str_core.data.sample import Sample
from str_core.inference.state import FittedState
from str_core.monitoring.limits import Verdict
from str_core.monitoring.pace import Pace
from str_core.monitoring.settings import Sensitivity
from str_core.monitoring.shifts import Shift


@dataclass(frozen=True, eq=False)
class Judgement:
    """Arrays have an entry for each row of the sample, in its order."""

    fit: FittedState
    sample: Sample
    order: Ints
    """The rows that could be judged, in order of time. The `shifts` count along it."""
    parts: Floats
    shifted: Floats
    verdict: Verdict
    shifts: list[Shift]
    sensitivity: Sensitivity
    pace: Pace
    is_new: bool

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        y, inverse, wanted = self.sample.values, self.fit.transform.inverse, self.sensitivity
        centre = self.parts.sum(axis=0) + self.shifted
        expected, (up, down), score = inverse(centre), self.verdict.widths, self.verdict.score
        upper = np.maximum(inverse(centre + up), expected + wanted.min_size)
        lower = np.minimum(inverse(centre - down), expected - wanted.min_size)
        if wanted.min_size:
            score = np.minimum(score, np.abs(y - expected) / wanted.min_size)
        if wanted.direction == "up":
            lower, score = np.minimum(lower, -np.inf), np.where(y < expected, 0.0, score)
        elif wanted.direction == "down":
            upper, score = np.maximum(upper, np.inf), np.where(y > expected, 0.0, score)
        flagged = (y > upper) | (y < lower)
        # Rounding must not let the score disagree with the bounds.
        score = np.where(flagged, np.maximum(score, np.nextafter(1, 2)), np.minimum(score, 1))
        return {
            "y": y,
            "expected": expected,
            "expected_lower": lower,
            "expected_upper": upper,
            "score": score,
            "is_anomaly": flagged,
        }

    def scores(self) -> pd.DataFrame:
        return pd.DataFrame(
            self.columns | {"y": self.sample.values.copy()}, index=self.sample.index, copy=False
        )

    def explanation(self, row: int) -> str:
        """The expected value as a sum in the data's units. Under a transform, parts act in their order.

        The trend includes the shifts that have been adopted.
        """
        labels = [term.label for term in self.fit.terms]
        totals = self.fit.transform.inverse(np.cumsum(self.parts[:, row]) + self.shifted[row])
        amounts = np.diff(totals, prepend=0.0)
        largest = np.abs(amounts).max()
        decimals = max(3 - int(np.floor(np.log10(largest))), 0) if 0 < largest < np.inf else 0
        texts = [f"{labels[0]} {amounts[0]:z,.{decimals}f}"]
        texts += [
            f"{label} {amount:+,.{decimals}f}"
            for label, amount in zip(labels[1:], amounts[1:], strict=True)
            if round(amount, decimals)
        ]
        return ", ".join(texts)
