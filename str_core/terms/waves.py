"""Terms as sums of independent waves, which is how the approximate likelihood of the search sees them.

Frequencies are in radians per row. Each wave is scaled so that its squares over the rows add up to 1.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats
from str_core.linalg.determinants import Eigenbasis
from str_core.terms.axes import SeasonAxis, TimeAxis

# This share of the knots' own weights keeps a knot that has hardly any rows from making the problem singular.
UNSEEN_KNOT = 1e-3
# With fewer rows than this between nodes, the rows cannot tell a pattern's harmonics apart.
FEWEST_ROWS_PER_NODE = 0.9


class Wandering(NamedTuple):
    """The spectrum of a trend that wanders."""

    knots: int
    rows_per_knot: float
    variances: Callable[[Floats], Mapping[str, Floats]]
    """For each penalty, the variance of the knots' values at some frequencies per knot, if its λ is 1."""
    parts: tuple[int, ...]
    """The first coefficient of each part that has one for every knot but the first."""
    drift: int | None
    """The coefficient of the straight line, which rises by 1 from the first knot to the last."""

    def at_knots(self, coefficients: Floats, pulls: Floats) -> tuple[Floats, Floats]:
        """The trend's values at the knots without its constant and jumps, and the data's pulls on them.

        All arrays are (coefficients or knots, columns).
        """
        values, pulled = np.zeros((2, self.knots, pulls.shape[1]))
        for first in self.parts:
            values[1:] += coefficients[first : first + self.knots - 1]
            pulled[1:] = pulls[first : first + self.knots - 1]
        # The pulls add up to zero, because the constant has no penalty.
        pulled[0] = -pulled.sum(axis=0)
        if self.drift is not None:
            values += self.line * coefficients[self.drift]
        return values, pulled

    @property
    def line(self) -> Floats:
        return np.arange(self.knots)[:, None] / (self.knots - 1)


def between_nodes(angles: Floats, rows_per_node: float, spread: float) -> tuple[Floats, Floats]:
    """A wave that turns by these angles from node to node, and runs straight in between.

    Returns its mean square in the rows relative to that at the nodes, and its correlation between
    neighbouring rows. `spread` is the mean of f (1 − f), where a row lies the fraction f past its node.
    """
    bend = 1 - np.cos(angles)
    squares = 1 - 2 * spread * bend
    if rows_per_node < 2:
        return squares, np.cos(angles / rows_per_node)
    return squares, 1 - bend / rows_per_node**2 / squares


class Waves(NamedTuple):
    """The harmonics of a seasonal pattern, each with its changes over time. Arrays are (changes, harmonics).

    The cosine and the sine of a harmonic are the two parts of one complex amplitude.
    """

    frequencies: Floats
    counts: Floats
    """For each harmonic, 2 if it has a sine as well as a cosine, and otherwise 1."""
    correlations: Floats
    """The correlation of each wave between neighbouring rows."""
    precisions: Mapping[str, Floats]
    """For each penalty, the inverse variance of each wave if its λ is 1."""
    of_coefficients: tuple[Floats, np.ndarray]
    of_pulls: tuple[Floats, np.ndarray]
    """The factors along time and along the season that give amplitudes, and the data's pulls on them."""

    @property
    def size(self) -> int:
        """The number of coefficients, which are the first of their block."""
        return len(self.correlations) * self.of_pulls[1].shape[1]

    def amplitudes(self, coefficients: Floats, pulls: Floats, noise: Floats) -> np.ndarray:
        """What the data alone says of each wave: its fitted amplitude, plus what the penalty held back.

        `pulls` is X'Qr, and `noise` is the variance of all else at each wave. The last axis is of columns.
        """
        fitted, pulled = (
            along_season
            @ (along_time @ values.reshape(len(noise), -1)).reshape(len(noise), -1, pulls.shape[1])
            for (along_time, along_season), values in (
                (self.of_coefficients, coefficients),
                (self.of_pulls, pulls),
            )
        )
        return fitted + noise[..., None] * pulled


def seasonal_waves(
    time: TimeAxis, nodes: SeasonAxis, times: Floats, positions: Floats, time_per_row: float
) -> Waves | None:
    """The waves of a surface on a circle of evenly spaced nodes, with rows at these times and positions."""
    assert nodes.graph is not None
    length, count = nodes.graph.edges.length.sum(), len(nodes.graph.nodes)
    if (rows_per_node := length / count / time_per_row) < FEWEST_ROWS_PER_NODE:
        return None
    numbers, analysis, synthesis = nodes.harmonics
    angles, counts = 2 * np.pi * numbers / count, 2.0 - (2 * numbers == count)
    fractions = positions * count / length % 1
    squares, of_season = between_nodes(angles, rows_per_node, float(np.mean(fractions * (1 - fractions))))
    slopes = (2 - 2 * np.cos(angles)) * (count / length) ** 2

    mass = time.mass(times) + UNSEEN_KNOT * np.diag(time.weights) / time_per_row
    roughness, changes, to_changes, _ = Eigenbasis.of(time.stiffness(), mass, nullity=1)
    of_time = np.maximum(1 - roughness * time_per_row / 2, 0)
    return Waves(
        angles / rows_per_node,
        counts,
        np.outer(of_time, of_season),
        {
            "ss": length * np.outer(time.weights @ changes**2, slopes**2 / squares),
            "st": length * np.outer(roughness, slopes / squares),
        },
        (to_changes, analysis * np.sqrt(counts * squares)[:, None]),
        (changes.T, synthesis * np.sqrt(counts / squares)[:, None]),
    )
