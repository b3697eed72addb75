"""How the size of the residuals varies with the season and the level."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from str_core.base.arrays import Floats, Ints, median, middle_ranks
from str_core.base.groups import Groups

MAD_TO_SD = 1.4826
CAP_IN_SDS = 2.5
CAPPED_NORMAL_MEAN = 0.7939  # E min(|Z|, 2.5)
MIN_BIN_ROWS = 20
PHASE_BINS = 24
# A bin of levels is often one stretch of time, so it must be long enough to outweigh an incident.
LEVEL_BINS = 6
SMALLEST_FACTOR = 0.1
PASSES = 2


@dataclass(frozen=True, eq=False)
class Driver:
    """Something per row that the spread may depend on. A cyclic one is a phase in [0, 1)."""

    values: Floats
    cyclic: bool

    @cached_property
    def bins(self) -> tuple[Groups, Floats]:
        """Bins of about equal counts that keep equal values together, and the mean value in each."""
        rows, most = len(self.values), PHASE_BINS if self.cyclic else LEVEL_BINS
        count = min(max(rows // (2 * MIN_BIN_ROWS), min(rows // MIN_BIN_ROWS, LEVEL_BINS), 1), most)
        groups = Groups.of(np.minimum(middle_ranks(self.values).astype(int) * count // rows, count - 1))
        return groups, np.bincount(groups.labels, self.values) / groups.counts


def robust_scale(residuals: Floats) -> float:
    """The standard deviation of normal residuals, from sizes capped so that outliers have little say."""
    sizes = np.abs(residuals)
    scale = MAD_TO_SD * median(sizes)
    for _ in range(2):
        scale = float(np.minimum(sizes, CAP_IN_SDS * scale).sum()) / len(sizes) / CAPPED_NORMAL_MEAN
    return scale


@dataclass(frozen=True)
class Spread:
    """A product of one curve per driver, each given by its log factors at the centres of bins."""

    curves: tuple[tuple[Floats, Floats], ...]
    power: float = 1.0
    """Below 1, the spread varies less than the curves do."""

    @classmethod
    def estimate(cls, residuals: Floats, drivers: Sequence[Driver], block: int) -> "Spread":
        """Backfit the curves. Errors come in runs, so a curve's evidence is counted in blocks of rows."""
        bins, centres = zip(*(driver.bins for driver in drivers), strict=True)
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


def _log_factors(sizes: Floats, groups: Groups, blocks: Ints) -> Floats:
    """Each bin's log scale relative to the average, shrunk to zero where chance explains the differences."""
    bins, counts = groups.labels, groups.counts
    if len(counts) < 2 or (typical := robust_scale(sizes)) == 0:
        return np.zeros(len(counts))
    medians = groups.in_order(sizes, counts // 2)
    floor = SMALLEST_FACTOR * typical * CAPPED_NORMAL_MEAN
    capped = np.minimum(sizes, CAP_IN_SDS * np.maximum(MAD_TO_SD * medians, typical / 2)[bins])
    means = np.maximum(np.bincount(bins, capped) / counts, floor)
    logs = np.log(means)
    logs -= logs @ counts / len(sizes)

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
