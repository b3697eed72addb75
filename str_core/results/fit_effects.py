"""The part of `Fit` that reports the effects of covariates, holidays and interventions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from str_core.inference import coefficients, totals
from str_core.inference.tables import Levels
from str_core.results.fit_components import FitComponents

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FitEffects(FitComponents):
    def coefficients(self, level: float = 95) -> pd.DataFrame:
        """Return the constant coefficients: of covariates, calendar effects, interventions and harmonics.

        They are on the scale of the fit. Under growth, each is the effect's average size on the rows that it
        touches. Under a count family, each is the logarithm of a ratio.

        Parameters
        ----------
        level : float
            The percentage that the intervals cover.

        Returns
        -------
        DataFrame
            A row for each coefficient, with its `term`, `estimate`, `standard_error`, `lower` and `upper`.

        Examples
        --------
        >>> random = np.random.default_rng(0)
        >>> shop = pd.DataFrame({"price": random.uniform(1, 5, 70)}, pd.date_range("2024-01-01", periods=70))
        >>> shop["y"] = random.normal(100 - 8 * shop["price"])
        >>> round(str_core.decompose(shop, covariates=["price"]).coefficients().loc["price", "estimate"])
        -8
        """
        return coefficients.constant_coefficients(self.state, level)

    def holiday_effects(self, level: float = 95) -> pd.DataFrame:
        """Return each holiday's whole effect. `coefficients` lists the parts that add up to it.

        If a holiday takes the daily pattern of a day off, the average change from that is included too.

        Parameters
        ----------
        level : float
            The percentage that the intervals cover.

        Returns
        -------
        DataFrame
            A row for each holiday, with the columns of `coefficients`. It is empty without a `Holidays` term.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100, 1, 70), days)
        >>> list(str_core.decompose(sales, holidays="US").holiday_effects().index)
        ['Martin Luther King Jr. Day', "New Year's Day", "Washington's Birthday"]
        """
        return coefficients.holiday_effects(self.state, level)

    def coefficient_path(self, name: str, level: float = 95) -> pd.DataFrame:
        """Return a covariate's coefficient in each row.

        Parameters
        ----------
        name : str
            The name of a `StaticCovariate`, `FlexibleCovariate` or `SeasonalCovariate`.
        level : float
            The percentage that the intervals cover.

        Returns
        -------
        DataFrame
            `estimate`, `standard_error`, `lower` and `upper`, with the input's index.

        Raises
        ------
        InputError
            If the model has no such term.

        Examples
        --------
        >>> random = np.random.default_rng(0)
        >>> shop = pd.DataFrame({"price": random.uniform(1, 5, 70)}, pd.date_range("2024-01-01", periods=70))
        >>> shop["y"] = random.normal(100 - 8 * shop["price"])
        >>> fit = str_core.decompose(shop, covariates=[str_core.FlexibleCovariate("price")])
        >>> round(fit.coefficient_path("price")["estimate"].mean())
        -8
        """
        return coefficients.coefficient_path(self.state, name, level)

    def curve(self, name: str, at: Any = None, level: float = 95) -> pd.DataFrame:
        """Return the effect of a `SmoothCovariate` as a function of the covariate's value.

        Parameters
        ----------
        name : str
            The term's name, which is by default its column.
        at : list of float, optional
            The values at which to evaluate the curve. By default 101 across the fitted range.
        level : float
            The percentage that the intervals cover.

        Returns
        -------
        DataFrame
            `estimate`, `standard_error`, `lower` and `upper`, indexed by the covariate's value.

        Raises
        ------
        InputError
            If the model has no such term, or `at` does not hold finite numbers.

        Examples
        --------
        >>> random = np.random.default_rng(0)
        >>> shop = pd.DataFrame({"price": random.uniform(1, 5, 70)}, pd.date_range("2024-01-01", periods=70))
        >>> shop["y"] = random.normal(100 - 8 * shop["price"])
        >>> fit = str_core.decompose(shop, covariates=[str_core.SmoothCovariate("price")])
        >>> fit.curve("price", at=[2, 4])["estimate"].round().tolist()
        [8.0, -8.0]
        """
        return coefficients.curve(self.state, name, at, level)

    def effect_total(
        self, name: str | Sequence[str], start: Any = None, end: Any = None, level: Levels = 95
    ) -> pd.Series:
        """Estimate how much an effect added to the sum of the fitted rows, in the data's units.

        The interval is exact for an additive fit, and linearised otherwise.

        Parameters
        ----------
        name : str or list of str
            A column of `effects`, or several to take together.
        start : time, optional
            The first time to include. By default the first row.
        end : time, optional
            The last time to include. A day, month or year means all of it. By default the last row.
        level : float or list of float
            The percentage that the intervals cover. With a list, each bound has its level after its name, as
            in `lower_80`.

        Returns
        -------
        Series
            `estimate`, `standard_error`, `lower` and `upper`.

        Raises
        ------
        InputError
            If there is no such effect, the window holds no row, or a covariate is missing in it.

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(100, 1, 60)
        >>> y[20:25] += 10
        >>> fit = str_core.decompose(y, effects=[str_core.TemporaryChange(20, 24, name="promotion")])
        >>> total = fit.effect_total("promotion")
        >>> print(total["lower"] < 50 < total["upper"])
        True
        """
        return totals.of_effect(self.state, name, start, end, level)

    def plot_coefficient(self, name: str | None = None, level: float = 95) -> "Figure":
        """Plot a covariate's coefficient over time, with its interval.

        Parameters
        ----------
        name : str, optional
            The name of the term. By default each covariate gets a panel.
        level : float
            The percentage that the intervals cover.

        Returns
        -------
        Figure
            A Matplotlib figure.

        Raises
        ------
        InputError
            If the model has no such covariate.

        Examples
        --------
        >>> random = np.random.default_rng(0)
        >>> shop = pd.DataFrame({"price": random.uniform(1, 5, 70)}, pd.date_range("2024-01-01", periods=70))
        >>> shop["y"] = random.normal(100 - 8 * shop["price"])
        >>> figure = str_core.decompose(shop, covariates=["price"]).plot_coefficient()
        """
        from str_core.results import plots

        return plots.coefficient(self.state, name, level)

    def plot_curve(self, name: str | None = None, level: float = 95) -> "Figure":
        """Plot the curve of a `SmoothCovariate` over the rows' partial residuals.

        Parameters
        ----------
        name : str, optional
            The name of the term. By default each smooth covariate gets a panel.
        level : float
            The percentage that the intervals cover.

        Returns
        -------
        Figure
            A Matplotlib figure.

        Raises
        ------
        InputError
            If the model has no such term.

        Examples
        --------
        >>> random = np.random.default_rng(0)
        >>> shop = pd.DataFrame({"price": random.uniform(1, 5, 70)}, pd.date_range("2024-01-01", periods=70))
        >>> shop["y"] = random.normal(100 - 8 * shop["price"])
        >>> figure = str_core.decompose(shop, covariates=[str_core.SmoothCovariate("price")]).plot_curve()
        """
        from str_core.results import plots

        return plots.curve(self.state, name, level)
