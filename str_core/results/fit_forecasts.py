"""The part of `Fit` that forecasts and simulates."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from str_core.inference import totals
from str_core.inference.forecasting import Forecast, forecast_table
from str_core.inference.tables import Levels
from str_core.results.fit_components import FitComponents

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FitForecasts(FitComponents):
    def forecast(
        self,
        horizon: int,
        future: Any = None,
        level: Levels = 95,
        damping: float | None = None,
        *,
        mean: bool = False,
    ) -> pd.DataFrame:
        """Forecast the next rows on the original scale, with prediction intervals and components.

        The intervals allow for the error of the coefficients, future changes of the components, and the
        remainder. They take future covariates as known. Forecasts keep within the model's `bounds`.

        Parameters
        ----------
        horizon : int
            The number of steps to forecast. Days and hours at which the series is closed are skipped.
        future : DataFrame or dict, optional
            The model's columns for those steps. Its rows are matched by time if it has times, and are
            otherwise taken in order. If it has exactly `horizon` rows at other times than the cadence gives,
            such as trading days, those times are forecast.
        level : float or list of float
            The percentage that the intervals cover. With a list, each bound has its level after its name, as
            in `forecast_lower_80`.
        damping : float, optional
            The share of the trend's slope that is kept at each step, from 0 to 1. With 1 the trend goes on as
            a straight line, as in the paper. By default the slope fades to its long-run average.
        mean : bool
            Whether to add the column `forecast_mean`. Under a transform or growth, `forecast` is the median,
            and only means can be added up.

        Returns
        -------
        DataFrame
            A row for each step. The columns are `forecast`, `trend`, `seasonal_<name>`, `effect_<name>` and
            `fitted`, each with `_lower` and `_upper`, and then the predicted `remainder`. The components are
            as in `to_frame(scale="original")`.

        Raises
        ------
        InputError
            If an argument is not valid, or `future` lacks a value that the model needs.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
        >>> str_core.decompose(sales).forecast(7)["forecast"].round(-1).tolist()
        [100.0, 100.0, 100.0, 100.0, 100.0, 120.0, 100.0]
        """
        return forecast_table(self.state, horizon, future, level, damping, mean=mean).frame()

    def simulate(
        self,
        horizon: int,
        paths: int = 1000,
        seed: Any = 0,
        future: Any = None,
        *,
        damping: float | None = None,
    ) -> pd.DataFrame:
        """Simulate possible futures on the original scale, with all the uncertainty of `forecast`.

        Parameters
        ----------
        horizon : int
            The number of steps to forecast.
        paths : int
            The number of futures.
        seed : int, Generator or None
            The seed of the random numbers. `None` gives new paths each time.
        future : DataFrame or dict, optional
            The model's columns for those steps, as for `Fit.forecast`.
        damping : float, optional
            The share of the trend's slope that is kept at each step, as for `Fit.forecast`.

        Returns
        -------
        DataFrame
            A row for each step and a column for each path.

        Raises
        ------
        InputError
            As for `forecast`, or if steps times paths exceeds 50 million.

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(100, 1, 60)
        >>> str_core.decompose(y).simulate(3, paths=200).shape
        (3, 200)
        """
        return Forecast(self.state, horizon, future, damping).paths(paths, seed)

    def forecast_total(
        self,
        horizon: int,
        future: Any = None,
        level: Levels = 95,
        damping: float | None = None,
        *,
        by: str | None = None,
        paths: int = 4000,
        seed: Any = 0,
    ) -> pd.DataFrame:
        """Forecast the sum of the next rows, with a prediction interval from simulated paths.

        The bounds of single rows do not add up to those of a sum, because their errors are correlated.

        Parameters
        ----------
        horizon : int
            The number of steps to forecast.
        future : DataFrame or dict, optional
            The model's columns for those steps, as for `Fit.forecast`.
        level : float or list of float
            The percentage that the intervals cover. With a list, each bound has its level after its name, as
            in `lower_80`.
        damping : float, optional
            The share of the trend's slope that is kept at each step, as for `Fit.forecast`.
        by : {"day", "week", "month", "quarter", "year"}, optional
            Gives a sum for each such period, over the forecast rows only. By default there is one sum.
        paths : int
            The number of simulated paths.
        seed : int, Generator or None
            The seed of the random numbers, as for `simulate`.

        Returns
        -------
        DataFrame
            A row for each sum, indexed by its first time. The columns are its `last` time, its number of
            `steps`, and its `mean`, `median`, `lower` and `upper`.

        Raises
        ------
        InputError
            As for `simulate`, or if `by` is given for a series without dates.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
        >>> str_core.decompose(sales).forecast_total(10, by="week")["steps"].tolist()
        [7, 3]
        """
        return totals.of_forecast(Forecast(self.state, horizon, future, damping), by, level, paths, seed)

    def plot_forecast(
        self, horizon: int, future: Any = None, level: float = 95, damping: float | None = None
    ) -> "Figure":
        """Plot the latest rows, followed by the forecast and its interval.

        Parameters
        ----------
        horizon : int
            The number of steps to forecast.
        future : DataFrame or dict, optional
            The model's columns for those steps, as for `Fit.forecast`.
        level : float
            The percentage that the intervals cover.
        damping : float, optional
            The share of the trend's slope that is kept at each step, as for `Fit.forecast`.

        Returns
        -------
        Figure
            A Matplotlib figure.

        Raises
        ------
        InputError
            As for `forecast`.

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(100, 1, 60)
        >>> figure = str_core.decompose(y).plot_forecast(10, level=80)
        """
        from str_core.results import plots

        return plots.forecast(self.state, horizon, future, level, damping)
