"""The result of a fit. Its methods are spread over the `fit_` modules by topic, and call the lower layers."""

from collections.abc import Hashable
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import pandas as pd

from str_core.base.errors import InputError, warn
from str_core.base.threads import single_threaded
from str_core.data.sample import Sample
from str_core.formats import files, saved_fits
from str_core.inference import likelihood
from str_core.inference.diagnostics import Diagnosis
from str_core.inference.features import features
from str_core.modelling.combinations import require_defined
from str_core.modelling.fitting import fit_sample
from str_core.modelling.model import Options
from str_core.modelling.remedies import advice
from str_core.results.fit_anomalies import FitAnomalies
from str_core.results.fit_effects import FitEffects
from str_core.results.fit_forecasts import FitForecasts
from str_core.results.summary import Summary
from str_core.selection.cross_validation import CrossValidation
from str_core.selection.log import Progress
from str_core.selection.search import Search

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(FitForecasts, FitEffects, FitAnomalies):
    """The result of a decomposition, as `decompose` and `Model.fit` return it.

    Its series and tables have the input's index and order. The components add up: `observed` is `trend` plus
    the columns of `seasonal` and `effects` plus `remainder`.

    Under a `transform`, the attributes and `to_frame()` are on the transformed scale, where they add up.
    Forecasts, scores and `to_frame(scale="original")` are on the original scale.

    Attributes
    ----------
    model : Model
        The model with every λ, coefficient of the remainder and default written in. `fit.model.fit(newer)`
        refits it to newer data without a search.
    version : str
        The release of the library that fitted it.

    Examples
    --------
    >>> days = pd.date_range("2024-01-01", periods=70)
    >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
    >>> fit = str_core.decompose(sales)
    >>> np.allclose(fit.trend + fit.seasonal["week"] + fit.remainder, sales)
    True
    """

    @classmethod
    def of(cls, options: Options, sample: Sample, progress: Progress | None = None) -> "Fit":
        """Internal: fit a model to a sample."""
        return cls(fit_sample(options, sample, progress))

    @classmethod
    def from_bytes(cls, content: bytes, keys: tuple[Hashable, ...] = ()) -> "Fit":
        """Internal: open the content of a saved fit. Use `load` instead."""
        return cls(saved_fits.decode(content, keys))

    def __repr__(self) -> str:
        return f"<Fit of {self.nobs:,} rows: {', '.join(term.label for term in self.terms)}>"

    def _repr_html_(self) -> str:
        return self._summary().html()

    def __reduce__(self) -> tuple[Any, ...]:
        """Process pools and copies go through the saved format, which lacks the sample's `keys`."""
        return Fit.from_bytes, (saved_fits.encode(self.fitted_model), self.state.sample.keys)

    @property
    def nobs(self) -> int:
        """The number of rows that the fit used, which leaves out missing and excluded ones."""
        return int(np.count_nonzero(self.problem.weights))

    @property
    def sigma(self) -> float:
        """The standard deviation of the remainder, for a row of weight 1."""
        return self.state.sigma

    @property
    def edf(self) -> float:
        """The effective degrees of freedom, which are the trace of the hat matrix."""
        return self.estimate.edf

    @property
    def search(self) -> Search | None:
        """The record of the search for the λs, or `None` if nothing was searched.

        It has the name of the `criterion`, its final `value`, whether the search `converged`, the number of
        `evaluations`, the names of the searched `parameters`, and the `path`, which lists the parameters and
        the criterion at each evaluation. To compare models use `aic`, not `value`.
        """
        return self.estimate.search

    @cached_property
    def aic(self) -> float:
        """Akaike's information criterion, by which lower is better.

        It compares any fits of the same rows, whatever their terms, transforms, growth or families.

        Raises
        ------
        InputError
            If the fit has no likelihood: under a convex loss, or with an AR remainder on repeated times.
        """
        if not self.model.loss.has_likelihood:
            raise InputError(
                f"The loss {self.model.loss!r} has no likelihood, and so no AIC. Compare it by a backtest."
            )
        return likelihood.aic(self.state, self.model.scale_parameters)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """Internal: the checks behind `diagnostics`."""
        return Diagnosis(self.state, partial(advice, self.fitted_model), warns=self.model.loss.has_likelihood)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes and warnings from fitting, followed by the clear failures among the `diagnostics`."""
        return (*self.fitted_model.warnings, *self.diagnosis.warnings)

    @property
    def whitened_remainder(self) -> pd.Series:
        """The remainder with its correlation and the effect of smoothing undone, in standard deviations.

        If the model is right, it is independent standard normal noise. It is NaN in rows that were left out,
        or that a robust fit set aside.
        """
        return self._series(self.diagnosis.whitened, "whitened_remainder")

    def diagnostics(self) -> pd.DataFrame:
        """Test the fit for leftover seasonality, autocorrelation, changing spread and heavy tails.

        Returns
        -------
        DataFrame
            A row for each test, with its `statistic`, `p_value`, the `size` of the departure, whether it is
            `flagged` (p below 0.002), and if so a `remedy`. The tests are `seasonality_<cycle>`,
            `autocorrelation`, `spread_by_level`, `spread_over_time`, `tails` (for counts, `dispersion`) and
            `mirror_<cycle>`, which finds a trend that cancels part of a season and has no p-value. The table
            is empty for fewer than 20 rows, or for data without noise.

        Warns
        -----
        STRWarning
            For each failure that is both large and has p below 0.0001.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
        >>> fit = str_core.decompose(sales)
        >>> print(fit.diagnostics()["flagged"].any())
        False
        """
        for text in self.diagnosis.warnings:
            warn(text)
        return self.diagnosis.table()

    def plot_diagnostics(self) -> "Figure":
        """Plot the whitened remainder over time and by level, its autocorrelations and tails, and the tests.

        Returns
        -------
        Figure
            A Matplotlib figure.

        Raises
        ------
        InputError
            If there is nothing to test, because the fit has fewer than 20 rows or no noise.

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(100, 1, 60)
        >>> figure = str_core.decompose(y).plot_diagnostics()
        """
        from str_core.results import diagnostic_plots

        return diagnostic_plots.diagnostics(self.diagnosis)

    def cross_validate(self, criterion: CrossValidation) -> float:
        """Compute the cross-validated error at this fit's λs and weights, without a new search.

        Parameters
        ----------
        criterion : LeaveOneOut or KFold
            How rows are held out. `LeaveOneOut()` needs an independent remainder.

        Returns
        -------
        float
            The mean squared error on the scale of the fit. Under `growth` it is the error at the mean level.
            For an absolute or quantile loss it is the mean of that loss.

        Raises
        ------
        InputError
            If the criterion is not a cross-validation, or does not suit the fit's loss or remainder.

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(100, 1, 60)
        >>> round(str_core.decompose(y).cross_validate(str_core.KFold(5)), 1)
        0.7
        """
        if not isinstance(criterion, CrossValidation):
            raise InputError(f"{criterion!r} holds no rows out. Cross-validate with KFold(folds, gap).")
        require_defined(self.model.loss, self.estimate.remainder, criterion, self.model.family)
        with single_threaded():
            return self.model.loss.cross_validate(self.problem, self.estimate, criterion)

    def features(self) -> pd.Series:
        """Compute numbers that describe the series, for clustering many series or finding unusual ones.

        Returns
        -------
        Series
            Indexed by the names of the features:

            - `trend_strength`, `seasonal_strength_<name>` and `effect_strength_<name>` are 1 − var(remainder)
              / var(component + remainder), and at least 0.
            - `trend_linearity` and `trend_curvature` are the trend's first two Legendre coefficients, in
              standard deviations of y.
            - `seasonal_peak_<name>`, `seasonal_trough_<name>` and `seasonal_amplitude_<name>` describe the
              average pattern. Positions are steps from midnight, Monday or January.
            - `remainder_sd`, `remainder_skewness` and `remainder_kurtosis` are the remainder's moments.
            - `remainder_acf1` is its first autocorrelation, and `remainder_acf10` the sum of the squares of
              the first ten.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
        >>> fit = str_core.decompose(sales)
        >>> round(fit.features()["seasonal_peak_week"])
        5
        """
        return features(self.state)

    def _summary(self) -> Summary:
        try:
            aic = self.aic
        except InputError:
            aic = None
        return Summary.of(self.fitted_model, self.diagnosis, aic)

    def summary(self) -> str:
        """Describe the fit in text. A notebook shows the same as tables when it displays the fit.

        Returns
        -------
        str
            The model, its λs, degrees of freedom, AIC, coefficients, diagnostics and warnings.

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(100, 1, 60)
        >>> print(str_core.decompose(y).summary())  # doctest: +ELLIPSIS
        STR decomposition
        ...
        Data         60 of 60 rows, 0 to 59
        ...
        """
        return self._summary().text()

    def save(self, target: str | PathLike[str] | BinaryIO) -> None:
        """Save the fit as a zip file of JSON and Parquet, which `load` opens. The file includes the data.

        Parameters
        ----------
        target : path or file
            A path, or a file that is open for writing bytes.

        Examples
        --------
        >>> import io
        >>> y = np.random.default_rng(0).normal(100, 1, 60)
        >>> str_core.decompose(y).save(file := io.BytesIO())
        >>> str_core.load(io.BytesIO(file.getvalue())).nobs
        60
        """
        files.write(target, saved_fits.encode(self.fitted_model))
