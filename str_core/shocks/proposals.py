"""Which shocks are worth an exact test.

The score of a column x is x'Cy. For a shape at every start at once, that is a linear filter of the pulls Cy
(de Jong and Penzer, 1998). Each shape's scores are measured against their own spread, which needs no solve.
"""

from collections import Counter
from collections.abc import Iterator, Sequence, Set

import numpy as np
from scipy.linalg.blas import dtbsv

from str_core.base.arrays import Floats, Ints
from str_core.regression.problem import Problem
from str_core.shocks.durations import Durations
from str_core.terms.interventions import Intervention
from str_core.terms.shocks import Shock

# A fade's lifetime and a slide's length are at most this share of the series. The trend follows slower ones.
LONGEST_SHARE = 1 / 10
# The recovery from a shock may take this share.
LONGEST_RECOVERY = 1 / 4
RECOVERY_SHARES = (0.06, 0.12, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0)
MOST_SPIKES, MOST_OF_A_SHAPE, MOST_AT_A_PLACE = 64, 3, 4
ROWS_FOR_A_SPREAD = 2000
ALIKE = 0.05


def declared_starts(problem: Problem, rows: Ints) -> set[int]:
    """The places among these rows, which are in order of time, at which an intervention starts."""
    terms = [block.term for block in problem.design.blocks if isinstance(block.term, Intervention)]
    return set(
        np.searchsorted(problem.rows.time[rows], [problem.rows.locate(term.start) for term in terms]).tolist()
    )


class Proposer:
    """`ticks` are those of the rows, strictly increasing. Declared terms start at the rows `declared`."""

    def __init__(self, ticks: Floats, durations: Durations, declared: Set[int], *, moves_level: bool) -> None:
        self._ticks, self._durations, self._moves_level = ticks, durations, moves_level
        self._declared = declared
        self._after_gaps = set((np.flatnonzero(np.diff(ticks) > durations.lasting) + 1).tolist())
        self._longest = LONGEST_SHARE * len(ticks)
        # Without steps, a long incident can only be set aside.
        longest_spike = (
            durations.longest_spike if moves_level else max(durations.longest_spike, self._longest)
        )
        self._longest_spike = min(longest_spike, len(ticks) // 4)
        lengths = (2 ** np.arange(1, 12)).tolist()
        self._shapes = [("spike", rows) for rows in (1, *lengths) if rows <= self._longest_spike]
        if moves_level:
            self._shapes.append(("step", 1))
            self._shapes += [(kind, n) for kind in ("fade", "slide") for n in lengths if n <= self._longest]

    def strongest(self, pulls: Floats, spread: Floats, least_of_spikes: float, least: float) -> list[Shock]:
        """The peaks of each shape's scores, strongest first. `spread` is each row's relative one."""
        found, stride = [], len(pulls) // ROWS_FOR_A_SPREAD + 1
        # Under the right model, neighbouring pulls are unalike. Where they are, shocks may have raised all
        # the scores of a shape, so its best is tested however it compares with those.
        is_misfit = pulls[1:] @ pulls[:-1] > ALIKE * (pulls @ pulls)
        for (kind, rows), scores in zip(self._shapes, self._scores(pulls), strict=True):
            sizes, is_one_row = np.abs(scores) / spread, (kind, rows) == ("spike", 1)
            sample = sizes[::stride]
            usual = np.partition(sample, len(sample) // 2)[len(sample) // 2] / 0.6745
            bar_of_shape = least_of_spikes if is_one_row else least
            for rank in range(MOST_SPIKES if is_one_row else MOST_OF_A_SHAPE):
                bar = 0.0 if rank == 0 and (is_misfit or kind == "step") else bar_of_shape
                if not sizes[row := int(sizes.argmax())] > bar * usual:
                    break
                found.append((sizes[row] / (usual or 1e-300), kind, row, rows))
                sizes[max(row - rows, 0) : row + rows + 1] = 0.0
        # Many shapes answer to one shock. The variants of the best few will lead to the right one.
        shocks, places = [], Counter[int]()
        for _, kind, row, rows in sorted(found, reverse=True):
            is_crowded = sum(places[row + move] for move in (-1, 0, 1)) >= MOST_AT_A_PLACE
            if (rows == 1 or not is_crowded) and (shock := self._shock(kind, row, rows)):
                shocks.append(shock)
                places[row] += 1
        return shocks

    def at_the_ends(self) -> list[Shock]:
        """The trend follows the outermost rows closely and moves freely in a gap, so scores there are low."""
        last, lasting = len(self._ticks) - 1, self._durations.lasting
        shocks = [self._shock("spike", row, 1) for row in (0, last)]
        widest = sorted(self._after_gaps, key=lambda row: self._ticks[row - 1] - self._ticks[row])
        steps = [last + 1 - lasting, *(row for row in self._after_gaps if row > last + 1 - lasting)]
        steps += widest[:MOST_OF_A_SHAPE]
        return [shock for shock in (*shocks, *(self._shock("step", row, 1) for row in steps)) if shock]

    def steps_around(self, runs: Ints) -> list[Shock]:
        """Steps at the first row and after the last of each run that is too long for a spike."""
        edges = runs[runs[:, 1] - runs[:, 0] > self._longest_spike].ravel().tolist()
        return [step for row in edges if (step := self._shock("step", row, 1))]

    def variants(self, shock: Shock, neighbours: Sequence[Shock]) -> list[Shock]:
        """The shock with a nearby start or length, and the other kinds of shock at its start.

        A neighbour may only be making up for a wrong end of it, so it is also tried with their ends.
        """
        row = int(np.searchsorted(self._ticks, shock.start))
        rows = self._rows_in(shock, row)
        moves = {1, max(round(rows / 4), 1)} if shock.kind != "step" else {1, 2}
        moves |= {-move for move in moves}
        tried = [(shock.kind, row + move, rows) for move in moves if shock.kind != "spike"]
        if shock.kind == "fade":
            tried += [("fade", row, rows * factor) for factor in (0.5, 0.8, 1.25, 2)]
        elif shock.kind != "step":
            tried += [(shock.kind, row - back * move, rows + move) for move in moves for back in (0, 1)]
        tried += [("step", row, 1), ("fade", row, max(rows, 2)), ("spike", row, rows)]
        if shock.kind == "step":
            tried += [("slide", row - 1, 2), ("slide", row, 2), ("fade", row, 8), ("fade", row, 32)]
        tried += [("step", row + int(rows) // 2, 1)] * (shock.kind == "slide")
        for other in neighbours:
            first = int(np.searchsorted(self._ticks, other.start))
            edges = {first, first + int(self._rows_in(other, first))} if other.kind == "spike" else {first}
            tried += [("spike", row, edge - row) for edge in edges]
            tried += [("spike", edge, row + rows - edge) for edge in edges if shock.kind == "spike"]
            tried += [("step", edge, 1) for edge in edges if shock.kind == "step"]
        return [variant for one in tried if (variant := self._shock(*one))]

    def recoveries(self, shock: Shock) -> list[Shock]:
        """Slides that start with the shock. Together they can follow any smooth course from there."""
        row = int(np.searchsorted(self._ticks, shock.start))
        longest = min(LONGEST_RECOVERY * len(self._ticks), 0.8 * (len(self._ticks) - row))
        lengths = {int(longest * share) for share in RECOVERY_SHARES}
        return [one for rows in sorted(lengths) if rows > 1 and (one := self._shock("slide", row, rows))]

    def _rows_in(self, shock: Shock, row: int) -> float:
        if shock.kind == "spike":
            return int(np.searchsorted(self._ticks, shock.start + shock.length, "right")) - row
        return max(shock.length, 1)

    def _shock(self, kind: str, row: int, rows: float) -> Shock | None:
        """The shock that starts at this row, or None if the series cannot show one of that kind there.

        At either end a spike and a step are the same column, so the time that it has lasted decides.
        """
        ticks, count, lasting = self._ticks, len(self._ticks), self._durations.lasting
        if not 0 <= row < count or rows < 1:
            return None
        if kind == "spike":
            stop = min(row + round(rows), count)
            is_at_an_end = row == 0 or stop == count
            if stop - row > (min(lasting - 1, self._longest_spike) if is_at_an_end else self._longest_spike):
                return None
            return Shock(kind, float(ticks[row]), float(np.nextafter(ticks[stop - 1] - ticks[row], np.inf)))
        # The row at which a declared term starts is that term's to explain.
        row += row in self._declared
        # After a long gap, a new level is as likely as the old one.
        least_rows = 1 if row in self._after_gaps else lasting
        if not self._moves_level or count - row < least_rows:
            return None
        if row < lasting and (row or kind != "fade"):
            return self._shock("spike", 0, row)
        if kind == "step" or (kind == "slide" and rows < 2):
            return Shock("step", float(ticks[row]))
        # A fade must have had time to show, and a slide must be seen to have ended.
        needed = 2 * rows if kind == "fade" else rows + max(lasting, rows / 4)
        if needed > count - row or not 1.5 <= rows <= LONGEST_RECOVERY * count:
            return None
        return Shock(kind, float(ticks[row]), float(round(rows, 2)))

    def _scores(self, pulls: Floats) -> Iterator[Floats]:
        count = len(pulls)
        of_steps = np.append(np.cumsum(pulls[::-1])[::-1], np.zeros(count))
        of_ramps = np.cumsum(of_steps[::-1])[::-1]
        for kind, rows in self._shapes:
            if kind == "fade":
                # The recursion s[t] = pulls[t] + rate s[t + 1] is a triangular system with two bands.
                bands = np.empty((2, count), order="F")
                bands[0] = -np.exp(-1 / rows)
                yield dtbsv(1, bands, pulls, diag=1)
            else:
                sums = of_ramps if kind == "slide" else of_steps
                yield sums[:count] - (kind != "step") * sums[rows : rows + count]
