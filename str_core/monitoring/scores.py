"""The scores of rows in the data's units, with the user's `direction` and `min_size` applied."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Floats, Ints
from str_core.inference.state import FittedState
from str_core.monitoring.reading import Pattern, Scale
from str_core.monitoring.settings import Sensitivity
from str_core.monitoring.tracker import Findings

SCORE_COLUMNS = ("y", "expected", "expected_lower", "expected_upper", "score", "is_anomaly")


class Scores(NamedTuple):
    """Rows in order of time. The first fields are the columns of the table of scores."""

    y: Floats
    expected: Floats
    expected_lower: Floats
    expected_upper: Floats
    score: Floats
    is_anomaly: Bools
    test: Ints
    away: Ints
    shift: Ints
    """`test`, `away` and `shift` are as in `Findings`."""
    explanation: np.ndarray
    """The parts of the expected value as text. It is empty for rows that are not flagged."""
    steps: Floats
    merge_gap: Floats
    habitual_gap: Floats
    """`merge_gap` ordinary steps may lie within one event, and `habitual_gap` empty steps are not an event.
    """

    def take(self, rows: Ints | Bools | slice) -> "Scores":
        return Scores._make(values[rows] for values in self)

    @classmethod
    def joined(cls, parts: Sequence["Scores"]) -> "Scores":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def table(self, rows: Ints, index: pd.Index) -> pd.DataFrame:
        """The table of these rows. The place -1 stands for a row that was not scored."""
        columns = {name: getattr(self, name)[rows] for name in SCORE_COLUMNS}
        for name in SCORE_COLUMNS:
            columns[name][rows < 0] = False if name == "is_anomaly" else np.nan
        return pd.DataFrame(columns, index=index, copy=False)


class Scorer(NamedTuple):
    """Turns a tracker's findings into scores."""

    state: FittedState
    scale: Scale
    sensitivity: Sensitivity
    merge_gap: int
    habitual_gap: float

    def scores(self, y: Floats, pattern: Pattern, found: Findings) -> Scores:
        scale, sensitivity, inverse = self.scale, self.sensitivity, self.scale.transform.inverse
        expected, error = (
            np.clip(inverse(found.centre), scale.low, scale.high),
            scale.forward(y) - found.centre,
        )
        least = sensitivity.least_size(expected)
        upper = np.maximum(inverse(found.centre + found.up), expected + least)
        lower = np.minimum(inverse(found.centre - found.down), expected - least)
        # The data's bounds may have been guessed from the history, so passing one is not an anomaly by
        # itself.
        upper = np.where(y > scale.high, upper, np.minimum(upper, scale.high))
        lower = np.where(y < scale.low, lower, np.maximum(lower, scale.low))
        score = np.abs(error) / np.where(error > 0, found.up, found.down)
        score = np.minimum(score, np.divide(np.abs(y - expected), least, score.copy(), where=least > 0))
        if sensitivity.direction == "up":
            lower, score = np.minimum(lower, -np.inf), np.where(y < expected, 0.0, score)
        elif sensitivity.direction == "down":
            upper, score = np.maximum(upper, np.inf), np.where(y > expected, 0.0, score)
        flagged = (y > upper) | (y < lower)
        # Rounding must not let the score disagree with the bounds.
        score = np.where(flagged, np.maximum(score, np.nextafter(1, 2)), np.minimum(score, 1))
        explanation, total = np.full(len(y), "", dtype=object), pattern.total
        for row in np.flatnonzero(flagged):
            amplitude = (found.centre[row] - found.level[row]) / total[row] if total[row] else 1.0
            explanation[row] = self._explain(found.centre[row], amplitude * pattern.parts[:, row])
        away = np.where(flagged, np.where(y > expected, 1, -1), found.away)
        gaps = (np.full(len(y), float(gap)) for gap in (self.merge_gap, self.habitual_gap))
        tested = (found.test, away, found.shift, explanation)
        return Scores(y, expected, lower, upper, score, flagged, *tested, pattern.steps, *gaps)

    def _explain(self, centre: float, parts: Floats) -> str:
        """Write the expected value as a sum in the data's units.

        Under a transform, parts are applied in order.

        The first term includes the level, and with it the shifts that have been adopted.
        """
        labels = [term.label for term in self.state.terms]
        amounts = np.diff(self.scale.transform.inverse(centre - parts.sum() + np.cumsum(parts)), prepend=0.0)
        largest = np.abs(amounts).max()
        decimals = max(3 - int(np.floor(np.log10(largest))), 0) if 0 < largest < np.inf else 0
        texts = [f"{labels[0]} {amounts[0]:z,.{decimals}f}"]
        texts += [
            f"{label} {amount:+,.{decimals}f}"
            for label, amount in zip(labels[1:], amounts[1:], strict=True)
            if round(amount, decimals)
        ]
        return ", ".join(texts)
