"""How the size of the residuals varies with the season and the level."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats, Ints

MAD_TO_SD = 1.4826
CAP_IN_SDS = 2.5
CAPPED_NORMAL_MEAN = 0.7939  # E min(|Z|, 2.5)
MIN_BIN_ROWS = 20
PHASE_BINS = 24
# A bin of levels is often one stretch of time, so it must be long enough to outweigh an incident.
LEVEL_BINS = 6
SMALLEST_FACTOR = 0.1
PASSES = 2


class Driver(NamedTuple):
    """Something per row that the spread may depend on. A cyclic one is a phase in [0, 1)."""

    values: Floats
    cyclic: bool


def robust_scale(residuals: Floats) -> float:
    """The standard deviation of normal residuals, from sizes capped so that outliers have little say."""
    sizes = np.abs(residuals)
    scale = MAD_TO_SD * median(sizes)
    for _ in range(2):
        scale = float(np.minimum(sizes, CAP_IN_SDS * scale).mean()) / CAPPED_NORMAL_MEAN
    return scale


def median(values: Floats) -> float:
    """The median of finite values, without the overhead that dominates `np.median` on short series."""
    ordered = np.sort(values)
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


@dataclass(frozen=True)
class Spread:
    """A product of one curve per driver, each given by its log factors at the centres of bins."""

    curves: tuple[tuple[Floats, Floats], ...]
    power: float = 1.0
    """Below 1, the spread varies less than the curves do."""

    @classmethod
    def estimate(cls, residuals: Floats, drivers: Sequence[Driver], block: int) -> "Spread":
        """Backfit the curves. Errors come in runs, so a curve's evidence is counted in blocks of rows."""
        bins = [_bins(driver.values, PHASE_BINS if driver.cyclic else LEVEL_BINS) for driver in drivers]
        centres = [np.bincount(b, d.values) / np.bincount(b) for b, d in zip(bins, drivers, strict=True)]
        log_factors = [np.zeros(len(c)) for c in centres]
        per_row = np.zeros((len(drivers), len(residuals)))
        blocks = np.arange(len(residuals)) // block
        for _ in range(PASSES):
            for k, driver in enumerate(drivers):
                per_row[k] = 0
                log_factors[k] = _log_factors(
                    np.abs(residuals) / _factor(per_row.sum(axis=0)), bins[k], blocks
                )
                per_row[k] = _interpolate(driver, centres[k], log_factors[k])
            if not per_row.any():
                break
        return cls(tuple(zip(centres, log_factors, strict=True)))

    @cached_property
    def varies(self) -> bool:
        return any(logs.any() for _, logs in self.curves)

    def at(self, drivers: Sequence[Driver]) -> Floats:
        """Each row's spread, relative to the typical one."""
        if not self.varies:
            return np.ones(len(drivers[0].values))
        logs = [_interpolate(driver, *curve) for driver, curve in zip(drivers, self.curves, strict=True)]
        return _factor(self.power * np.sum(logs, axis=0))


def _factor(logs: Floats) -> Floats:
    return np.maximum(np.exp(logs), SMALLEST_FACTOR)


def _bins(values: Floats, most: int) -> Ints:
    """Number bins of about equal counts, keeping equal values together."""
    count = min(max(len(values) // (2 * MIN_BIN_ROWS), min(len(values) // MIN_BIN_ROWS, LEVEL_BINS), 1), most)
    ordered = np.sort(values)
    middle_rank = (np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")) // 2
    bins = np.minimum(middle_rank * count // len(values), count - 1)
    return (np.cumsum(np.bincount(bins) > 0) - 1)[bins]


def _log_factors(sizes: Floats, bins: Ints, blocks: Ints) -> Floats:
    """Each bin's log scale relative to the average, shrunk to zero where chance explains the differences."""
    counts = np.bincount(bins)
    typical = robust_scale(sizes)
    if len(counts) < 2 or typical == 0:
        return np.zeros(len(counts))
    medians = sizes[np.lexsort((sizes, bins))][np.cumsum(counts) - (counts + 1) // 2]
    floor = SMALLEST_FACTOR * typical * CAPPED_NORMAL_MEAN
    capped = np.minimum(sizes, CAP_IN_SDS * np.maximum(MAD_TO_SD * medians, typical / 2)[bins])
    means = np.maximum(np.bincount(bins, capped) / counts, floor)
    logs = np.log(means) - np.average(np.log(means), weights=counts)

    errors = np.bincount(
        blocks * len(counts) + bins, capped / means[bins] - 1, (blocks[-1] + 1) * len(counts)
    )
    noise = ((errors.reshape(-1, len(counts)) ** 2).sum(axis=0) / counts**2).sum() * (1 - 1 / len(counts))
    chance = noise * (1 + 2 * np.sqrt(2 / (len(counts) - 1)))  # two deviations up its chi-squared law
    signal = float(logs @ logs)
    return logs * (1 - (chance / signal) ** 2) if signal > chance else np.zeros(len(counts))


def _interpolate(driver: Driver, centres: Floats, logs: Floats) -> Floats:
    if not logs.any():
        return np.zeros(len(driver.values))
    return np.interp(driver.values, centres, logs, period=1 if driver.cyclic else None)
