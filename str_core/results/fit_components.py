"""The part of `Fit` that holds the fitted state and gives its components."""

from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from str_core.base.arrays import Floats
from str_core.inference import coefficients
from str_core.inference.episodes import shocks_table
from str_core.inference.quantiles import quantile_curves
from str_core.inference.readings import Reading
from str_core.inference.tables import Levels, at_levels, follows_calendar, is_level
from str_core.modelling.model import FittedModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FitComponents:
    def __init__(self, fitted: FittedModel) -> None:
        self.fitted_model = fitted
        self.model, self.state, self.version = fitted.model, fitted.state, fitted.version
        self.problem, self.estimate, self.terms = self.state.problem, self.state.estimate, self.state.terms

    @property
    def _own(self) -> Reading:
        return self.state.components

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, index=self.state.sample.index, name=name, copy=True)

    def _frame(self, role: str) -> pd.DataFrame:
        columns = {
            term.label: mean
            for term, mean in zip(self.terms, self._own.means, strict=True)
            if term.role == role
        }
        return pd.DataFrame(columns, index=self.state.sample.index, copy=True)

    @property
    def observed(self) -> pd.Series:
        """The observed values, on the scale of the fit."""
        return self._series(self._own.y, "observed")

    @property
    def trend(self) -> pd.Series:
        """The trend with the `shocks` that moved it, but without declared shifts and ramps. See `level`."""
        return self._series(self._own.total("trend"), "trend")

    @property
    def seasonal(self) -> pd.DataFrame:
        """The seasonal components, with a column for each. The shortest cycle is first."""
        return self._frame("seasonal")

    @property
    def effects(self) -> pd.DataFrame:
        """The effects, with a column for each covariate, calendar effect or intervention."""
        return self._frame("effect")

    @property
    def fitted(self) -> pd.Series:
        """The sum of the trend, seasons and effects, without any short-term prediction of the remainder."""
        return self._series(self._own.total(), "fitted")

    @property
    def adjusted(self) -> pd.Series:
        """The seasonally adjusted series: the observed values minus the seasonal components."""
        return self._series(self._own.y - self._own.total("seasonal"), "adjusted")

    @property
    def calendar_adjusted(self) -> pd.Series:
        """The observed values minus the seasons and the effects of holidays, Easter and trading days."""
        return self._series(self._own.y - self._own.sum_of(follows_calendar), "calendar_adjusted")

    @property
    def level(self) -> pd.Series:
        """The trend plus each `LevelShift`, `Ramp` and lasting `ShiftAndDecay`."""
        return self._series(self._own.sum_of(is_level), "level")

    @property
    def remainder(self) -> pd.Series:
        """The observed values minus the fitted ones."""
        return self._series(self._own.y - self._own.total(), "remainder")

    @property
    def resid(self) -> pd.Series:
        """Another name for `remainder`, as in statsmodels."""
        return self.remainder

    @property
    def weights(self) -> pd.Series:
        """Each row's weight in the fit: 0 if it is missing, excluded or a spike, and small for an outlier."""
        robust = self.estimate.robust_weights
        return self._series(self.estimate.weights if robust is None else robust, "weights")

    @property
    def shocks(self) -> pd.DataFrame:
        """The shocks that the fit found, in order of time.

        The columns are `start`, `end`, `kind`, `size`, and its 95% interval from `size_lower` to
        `size_upper`. Sizes are on the scale of the components. The kinds are:

        - "spike": one row or a short run, which is left to the remainder. Its size is that of its peak.
        - "step" and "slide": a sudden or a gradual move of the trend, which is complete at `end`.
        - "fade": a move of the trend that mostly wears off by `end`. Its size is that of its peak.
        - "halt": a long stretch at one value, such as an outage. That value is the trend there. Its size is
          the trend's jump at its start, or at its end if the series begins with it.
        """
        return shocks_table(self.state)

    def to_frame(
        self,
        level: Levels = 95,
        scale: Literal["fit", "original"] = "fit",
        *,
        new: Any = None,
        damping: float | None = None,
    ) -> pd.DataFrame:
        """Return all components in one table, with pointwise confidence intervals.

        Parameters
        ----------
        level : float or list of float
            The percentage that the intervals cover. With a list, each bound has its level after its name, as
            in `trend_lower_80`.
        scale : {"fit", "original"}
            The two differ only under a `transform`. On the original scale, the trend and the fitted values
            are medians. The seasons, effects and remainder are then factors, which multiply with the trend to
            y (to 1 + y under "log1p"). Under a power, a factor on a level of zero is given as 1.
        new : Series, DataFrame or Index, optional
            Other rows at which to evaluate the fit, given like the fitted data or as timestamps alone. They
            may lie in gaps or beyond the ends. Whatever depends on a missing value or covariate is NaN.
        damping : float, optional
            The share of the trend's slope that is kept at each step, as for `Fit.forecast`.

        Returns
        -------
        DataFrame
            The columns are `y`, then `trend`, `seasonal_<name>`, `effect_<name>` and `fitted`, each with
            `_lower` and `_upper`, then `adjusted` and `remainder`. A model with shifts or ramps adds `level`,
            and one with calendar effects adds `calendar_adjusted`, each with its bounds.

        Raises
        ------
        InputError
            If an argument is not valid, or the times of `new` are of another type than the fitted ones.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
        >>> fit = str_core.decompose(sales)
        >>> list(fit.to_frame())[:5]
        ['y', 'trend', 'trend_lower', 'trend_upper', 'seasonal_week']
        """
        return at_levels(lambda one: self.state.table(one, scale, new, damping), level).frame()

    def quantiles(self, new: Any = None) -> pd.DataFrame:
        """Return the curves of a fit with a `Quantile` or `Absolute` loss. They never cross.

        Parameters
        ----------
        new : Series, DataFrame or Index, optional
            Other rows at which to evaluate the curves, as for `to_frame`.

        Returns
        -------
        DataFrame
            A column for each quantile, on the original scale.

        Raises
        ------
        InputError
            If the model's loss fits no quantile.

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(100, 1, 60)
        >>> fit = str_core.Model([str_core.Trend(tt=np.inf)], loss=str_core.Quantile([0.1, 0.9])).fit(y)
        >>> fit.quantiles().mean().round().to_dict()
        {0.1: 99.0, 0.9: 101.0}
        """
        return quantile_curves(self.state, self.model.loss, new)

    def surface(self, name: str, level: float = 95) -> pd.DataFrame:
        """Return a seasonal pattern at each of its knots in time and each of its nodes in the cycle.

        Parameters
        ----------
        name : str
            The name of a `Seasonal` or `SeasonalCovariate` term.
        level : float
            The percentage that the intervals cover.

        Returns
        -------
        DataFrame
            `estimate`, `standard_error`, `lower` and `upper`, indexed by `time` and `position`.

        Raises
        ------
        InputError
            If the model has no such term.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
        >>> fit = str_core.decompose(sales)
        >>> fit.surface("week")["estimate"].unstack().mean().round(-1).astype(int).tolist()
        [0, 0, 0, 0, 0, 20, 0]
        """
        return coefficients.surface(self.state, name, level)

    def plot(self, level: float = 95, scale: Literal["fit", "original"] = "fit") -> "Figure":
        """Plot the data, each component with its interval, and the remainder.

        Parameters
        ----------
        level : float
            The percentage that the intervals cover.
        scale : {"fit", "original"}
            The scale of a fit with a `transform`, as for `to_frame`.

        Returns
        -------
        Figure
            A Matplotlib figure.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
        >>> fit = str_core.decompose(sales)
        >>> len(fit.plot().axes)
        4
        """
        from str_core.results import plots

        return plots.decomposition(self.state, level, scale)

    def plot_surface(self, name: str | None = None) -> "Figure":
        """Plot how a seasonal pattern changes over time, as a heat map.

        Parameters
        ----------
        name : str, optional
            The name of the term. By default that of the shortest cycle.

        Returns
        -------
        Figure
            A Matplotlib figure.

        Raises
        ------
        InputError
            If the model has no such seasonal term.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
        >>> figure = str_core.decompose(sales).plot_surface("week")
        """
        from str_core.results import plots

        return plots.surface(self.state, name)
