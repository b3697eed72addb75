"""The small charts of the overview, as a letter for each value. `miniatures.js` draws them."""

import numpy as np

from str_pipeline.report.encoding import PageTable, Plain

LETTERS = np.frombuffer(b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/ ", np.uint8)
HIGHEST, ABSENT = 63, 64
SPARKLINE_ROWS = 72
GLIMPSE_POINTS = 60
STEPS_BEFORE_EVENT = 36


def sparkline(values: np.ndarray) -> str:
    """The latest rows. Of a longer stretch, so few points would show a cycle as a sawtooth."""
    latest = values[-SPARKLINE_ROWS:]
    known = latest[np.isfinite(latest)]
    return _letters(latest, known.min(), known.max()) if known.size else ""


def glimpse(history: PageTable, event: Plain, step: float) -> Plain | None:
    """From shortly before an event to the last row: the values, their range, and where the event is."""
    x, y, scores = history.exact["x"], history.exact["y"], history.estimates
    if not step or "expected_lower" not in scores:
        return None
    end = max(x[-1], event["to"])
    start = max(x[0], event["from"] - max(STEPS_BEFORE_EVENT * step, end - event["from"]))
    rows = np.flatnonzero((x >= start) & np.isfinite(y))
    if not len(rows) or start >= end:
        return None
    count = min(GLIMPSE_POINTS, max(round((end - start) / step), 1) + 1)

    def point_of(at: np.ndarray) -> np.ndarray:
        return np.clip(np.rint((at - start) / (end - start) * (count - 1)), 0, count - 1).astype(int)

    # Of the rows that share a point, the furthest from what was expected stands for all.
    rows = rows[np.argsort(-np.abs(y - scores["expected"])[rows], kind="stable")]
    points, first = np.unique(point_of(x[rows]), return_index=True)
    lines = np.full((3, count), np.nan)
    lines[:, points] = [
        column[rows[first]] for column in (y, scores["expected_lower"], scores["expected_upper"])
    ]
    finite = lines[np.isfinite(lines)]
    return {
        "lines": [_letters(line, finite.min(), finite.max()) for line in lines],
        "event": point_of(np.array([event["from"], event["to"]])).tolist(),
        "from": float(start),
        "to": float(end),
    }


def _letters(values: np.ndarray, low: float, high: float) -> str:
    heights = np.rint(np.clip((values - low) / (high - low or 1.0), 0, 1) * HIGHEST)
    return LETTERS[np.where(np.isnan(heights), ABSENT, heights).astype(int)].tobytes().decode()
