"""The scores of rows in the data's units, with the user's `direction` and `min_size` applied."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Floats, Ints
from str_core.inference.state import FittedState
from str_core.monitoring.baseline import Pattern, Scale
from str_core.monitoring.rules import RuleBound
from str_core.monitoring.sequential import RULE, Findings
from str_core.monitoring.settings import Sensitivity

SCORE_COLUMNS = ("y", "expected", "expected_lower", "expected_upper", "score", "is_anomaly")


class Scores(NamedTuple):
    """Rows in order of time. The first fields are the columns of the table of scores."""

    y: Floats
    expected: Floats
    expected_lower: Floats
    expected_upper: Floats
    score: Floats
    is_anomaly: Bools
    onset: Floats
    away: Ints
    test: Ints
    shift: Ints
    """These four are as in `Findings`, with the breach of a rule as a departure too."""
    explanation: np.ndarray
    """The parts of the expected value as text. It is empty for rows that are not flagged."""
    steps: Floats
    habitual_gap: Floats
    """So many empty steps are not an event."""
    is_reported: Bools
    """As in `Sample`. The other rows are gaps."""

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
    """Turns a detector's findings into scores."""

    state: FittedState
    scale: Scale
    sensitivity: Sensitivity
    habitual_gap: float

    def scores(
        self,
        y: Floats,
        is_reported: Bools,
        pattern: Pattern,
        found: Findings,
        rules: Sequence[RuleBound] = (),
    ) -> Scores:
        scale, sensitivity, inverse = self.scale, self.sensitivity, self.scale.transform.inverse
        expected = np.clip(inverse(found.centre), scale.low, scale.high)
        error = scale.forward(y) - found.centre
        least = sensitivity.least_size(expected)
        upper = np.maximum(inverse(found.centre + found.up), expected + least)
        lower = np.minimum(inverse(found.centre - found.down), expected - least)
        # The data's bounds may have been guessed from the history, so passing one is not yet an anomaly.
        upper = np.where(y > scale.high, upper, np.minimum(upper, scale.high))
        lower = np.where(y < scale.low, lower, np.maximum(lower, scale.low))
        score = np.abs(error) / np.maximum(np.where(error > 0, found.up, found.down), 1e-300)
        score = np.minimum(score, np.divide(np.abs(y - expected), least, score.copy(), where=least > 0))
        if sensitivity.direction == "up":
            lower, score = np.minimum(lower, -np.inf), np.where(y < expected, 0.0, score)
        elif sensitivity.direction == "down":
            upper, score = np.maximum(upper, np.inf), np.where(y > expected, 0.0, score)
        onset, away, test = found.onset, found.away, found.test
        for side, bound, since in rules:
            is_broken = side * (y - bound) > 0
            # A row that lacks a covariate has no expected value, so the limit takes its place.
            if (is_bare := is_broken & np.isnan(expected)).any():
                expected[is_bare], lower[is_bare], upper[is_bare] = bound[is_bare], -np.inf, np.inf
                score[is_bare] = 0.0
            if side > 0:
                upper = np.minimum(upper, bound)
            else:
                lower = np.maximum(lower, bound)
            onset = np.where(is_broken, np.fmin(np.where(away == side, onset, np.nan), since), onset)
            away, test = np.where(is_broken, side, away), np.where(is_broken, RULE, test)
        flagged = (y > upper) | (y < lower)
        # The edge of a transform's domain can flag a row that the detector has let pass.
        is_alone = flagged & (away == 0)
        onset, away = np.where(is_alone, pattern.steps, onset), np.where(is_alone, 2 * (y > upper) - 1, away)
        # Rounding must not let the score disagree with the bounds.
        score = np.where(flagged, np.maximum(score, np.nextafter(1, 2)), np.minimum(score, 1))
        explanation = np.full(len(y), "", dtype=object)
        for row in np.flatnonzero(flagged):
            explanation[row] = self._explain(found.centre[row], found.gain[row] * pattern.parts[:, row])
        tested, gaps = (onset, away, test, found.shift), np.full(len(y), float(self.habitual_gap))
        return Scores(
            y, expected, lower, upper, score, flagged, *tested, explanation, pattern.steps, gaps, is_reported
        )

    def _explain(self, centre: float, parts: Floats) -> str:
        """Write the expected value as a sum in the data's units.

        Under a transform, parts are applied in order. The first includes the level, with its accepted shifts.
        """
        if np.isnan(centre):
            return "the rule's limit, since a covariate is missing"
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
