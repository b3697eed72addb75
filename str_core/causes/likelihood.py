"""How well a division of the leaves into cells accounts for them, if each cell has changed by one factor.

Leaves are rescaled to counts with Poisson's variance. Within a cell their own factors may scatter, as a gamma
distribution, since a real fault seldom hits all leaves alike. That makes the counts negative binomial.
"""

from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats, Ints

# The squared coefficients of variation that a cell's factors may have, besides none.
SCATTERS = (0.003, 0.03, 0.25, 1.5)
# The common factors by which the variances may be off.
FACTORS = 2.0 ** np.arange(-8, 30, 0.25)
# The deviance that it costs to fit a scatter, or a common factor of the variances.
PARAMETER = 4.0
# The squared coefficient of variation of the factor of the rest, if that has changed at all.
REST_SCATTER = 0.25


class Counts(NamedTuple):
    observed: Floats
    expected: Floats
    unit: Floats
    """What one count is in each leaf's own units, signs and offsets aside."""
    widths: Floats
    """For each scatter, the log of the factor by which it widens each leaf's variance."""

    @classmethod
    def of(cls, observed: Floats, expected: Floats, variance: Floats) -> "Counts":
        departures, deviation = observed - expected, np.sqrt(variance)
        # A leaf of which nothing was expected needs a size too, or no factor could account for it.
        sizes = np.abs(expected) + variance / (np.abs(expected) + deviation) / 2
        if min(observed.min(), expected.min()) < 0:
            # A leaf that may change sign is measured from far enough below zero.
            sizes += deviation
            sizes *= 2 * max(1, np.abs(departures / sizes).max())
        unit = variance / sizes
        counts = np.maximum(sizes + departures, 0) / unit
        return cls(counts, sizes / unit, unit, np.log1p(np.outer(SCATTERS, counts)))

    def misfit(self, cells: Ints) -> tuple[float, bool]:
        """Minus twice the log-likelihood, by the saddlepoint approximation, and whether any cell scatters."""
        observed = self.observed
        fitted = self.expected * ratio(sums(cells, observed), sums(cells, self.expected))[cells]
        deviances, widths = [sums(cells, deviance(observed, fitted))], [np.zeros(cells.max() + 1)]
        for scatter, width in zip(SCATTERS, self.widths, strict=True):
            # The counts and their fitted values have equal sums in a cell, so their difference drops out.
            absorbed = (observed + 1 / scatter) * (width - np.log1p(scatter * fitted))
            deviances.append(deviances[0] - 2 * sums(cells, absorbed))
            widths.append(sums(cells, width) + PARAMETER)
        table, prices = np.maximum(deviances, 0), np.array(widths)
        # A leaf that expects far less than one count says little of the variances' common factor.
        leaves = np.minimum(np.maximum(observed, self.expected), 1).sum()
        costs = table / FACTORS[:, None, None] + prices
        # Among few leaves, a wide scatter fits anything. But it would hardly leave the rest just as expected.
        rest = sums(cells, observed)[:1], sums(cells, self.expected)[:1]
        credit = 2 * np.log1p(REST_SCATTER * rest[1] / FACTORS) - deviance(*rest) / FACTORS
        costs[:, 0, 0] -= np.maximum(credit, 0)
        # The last term keeps a few leaves that happen to fit from making the variances vanish.
        price_of_factor = (FACTORS != 1) * (PARAMETER + 1 / FACTORS)
        totals = costs.min(axis=1).sum(axis=1) + leaves * np.log(FACTORS) + price_of_factor
        return float(totals.min()), bool(costs[totals.argmin()].argmin(axis=0).any())


def sums(labels: Ints, values: Floats, least: int = 0) -> Floats:
    return np.bincount(labels, values, least).astype(float, copy=False)


def ratio(observed: Floats, expected: Floats) -> Floats:
    return np.divide(observed, expected, np.ones(len(observed)), where=expected > 0)


def deviance(observed: Floats, expected: Floats) -> Floats:
    """Poisson's."""
    return 2 * (observed * np.log(ratio(observed, expected) + 1e-300) - observed + expected)
