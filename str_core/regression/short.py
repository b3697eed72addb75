"""A solution from the covariance of the rows, which is several times faster for a short series."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from str_core.base.arrays import Floats
from str_core.linalg.dense import DenseFactor
from str_core.regression.short_rows import ShortRows
from str_core.regression.solution import Solution
from str_core.regression.system import System
from str_core.remainders.base import COMPLEX_STEP


class ShortSolution(Solution):
    """Raises TooInaccurate at λs that it cannot serve. A search needs little of it, so the rest is lazy."""

    factor: DenseFactor

    def __init__(
        self,
        system: System,
        rows: ShortRows,
        penalty_weights: Floats,
        theta: Floats,
        factor: DenseFactor | None = None,
    ) -> None:
        super().__init__(system, penalty_weights, theta)
        self._rows = rows
        stepped = system.precision.to_correlation(theta + 1j * COMPLEX_STEP).sum()
        self._powers = np.float64(stepped.real) ** np.arange(rows.lags[0, -1] + 1)
        self._correlation_slope = stepped.imag / COMPLEX_STEP
        self.factor = factor or DenseFactor(rows.covariances, penalty_weights, rows.used, self._noise)
        contrasts = self.factor.contrasts(system.y)
        self.weighted_residuals = self.factor.pulls(contrasts)
        self.penalised_misfit = float(contrasts @ contrasts)
        self.log_variance = self.factor.log_variance + rows.log_weights

    @cached_property
    def coefficients(self) -> Floats:  # type: ignore[override]
        return self.factor.coefficients(self.system.y)

    @cached_property
    def residuals(self) -> Floats:  # type: ignore[override]
        return self._noise @ self.weighted_residuals

    @cached_property
    def misfit(self) -> float:  # type: ignore[override]
        return float(self.residuals @ self.weighted_residuals)

    def coefficients_for(self, y: Floats) -> Floats:
        return self.factor.coefficients(y)

    def residuals_of(self, values: Floats) -> Floats:
        return self._noise @ self.pulls_of(values)

    def pulls_of(self, columns: Floats) -> Floats:
        return self.factor.pulls(self.factor.contrasts(columns))

    @property
    def _noise(self) -> Floats:
        return self._rows.by_lag(self._powers)

    def misfit_factors(self, columns: Floats) -> list[tuple[Floats, Floats]]:
        contrasts = self.factor.contrasts(columns)
        return [(contrasts, contrasts)]

    def for_values_of(self, system: System) -> "ShortSolution":
        return ShortSolution(system, self._rows, self.penalty_weights, self.theta, self.factor)

    def refined(self) -> "ShortSolution":
        return self

    def _noise_slopes(self) -> list[Floats]:
        """∂Q⁻¹/∂θ, if θ is open."""
        return [self._rows.by_lag(self._slopes_by_lag)] if self.system.open_lags else []

    @cached_property
    def _slopes_by_lag(self) -> Floats:
        slopes = np.zeros(len(self._powers))
        slopes[1:] = self._correlation_slope * np.arange(1, len(slopes)) * self._powers[:-1]
        return slopes

    @cached_property
    def _traces(self) -> tuple[Floats, Floats]:
        return self.factor.traces(self._noise_slopes())

    @cached_property
    def penalty_traces(self) -> Floats:  # type: ignore[override]
        return self.factor.ranks - self._traces[0]

    @cached_property
    def edf(self) -> float:  # type: ignore[override]
        return float(self._traces[0].sum()) + self._rows.covariances.free.shape[1]

    @cached_property
    def _working(self) -> Floats:
        pulls = self.weighted_residuals
        of_theta = [-(slope @ pulls) for slope in self._noise_slopes()]
        return np.column_stack([self.factor.working_vectors(pulls), *of_theta])

    def working_vectors(self) -> Floats:
        return self._working

    def variance_slopes(self) -> tuple[Floats, Floats]:
        freedoms, of_theta = self._traces
        return self.weighted_residuals @ self._working, np.concatenate([-freedoms, of_theta])

    def forms_of_blocks(self, sums: Sequence[Sequence[int]]) -> Floats:
        return self.factor.forms_of_blocks(sums)
