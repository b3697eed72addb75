"""The result of a fit. Its methods are thin: each job lives in a module of its own."""

from collections.abc import Sequence
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any, BinaryIO, Literal

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats
from str_core.base.errors import InputError, warn
from str_core.base.threads import single_threaded
from str_core.data.sample import Sample
from str_core.formats import files, saved_fits
from str_core.inference import coefficients, likelihood, totals
from str_core.inference.diagnostics import Diagnosis
from str_core.inference.features import features
from str_core.inference.forecasting import Forecast, in_stretches
from str_core.inference.posterior import Reading
from str_core.inference.quantiles import quantile_curves
from str_core.inference.tables import Levels, at_levels, follows_calendar, is_level
from str_core.modelling.combinations import complete
from str_core.modelling.fitting import fit_sample
from str_core.modelling.model import FittedModel, Options
from str_core.monitoring.hindsight import Hindsight
from str_core.monitoring.settings import Sensitivity
from str_core.results.summary import Summary
from str_core.selection.cross_validation import CrossValidation
from str_core.selection.log import Progress
from str_core.selection.search import Search

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """A decomposition. Series and frames are on the input's stamps, in its order, on the scale of the fit.

    `model` has all that the fit chose written into it, so `model.fit(newer)` refits without a search.
    """

    def __init__(self, fitted: FittedModel) -> None:
        self._fitted = fitted
        self.model, self.state, self.version = fitted.model, fitted.state, fitted.version
        self.problem, self.estimate, self.terms = self.state.problem, self.state.estimate, self.state.terms

    @classmethod
    def of(cls, options: Options, sample: Sample, progress: Progress | None = None) -> "Fit":
        return cls(fit_sample(options, sample, progress))

    @classmethod
    def from_bytes(cls, content: bytes) -> "Fit":
        return cls(saved_fits.decode(content))

    def __repr__(self) -> str:
        return f"<Fit of {self.nobs:,} rows: {', '.join(term.label for term in self.terms)}>"

    def _repr_html_(self) -> str:
        return self._summary().html()

    def __reduce__(self) -> tuple[Any, ...]:
        """Process pools and copies go through the saved format."""
        return Fit.from_bytes, (saved_fits.encode(self._fitted),)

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
        return self._series(self._own.y, "observed")

    @property
    def trend(self) -> pd.Series:
        return self._series(self._own.total("trend"), "trend")

    @property
    def seasonal(self) -> pd.DataFrame:
        """A column for each cycle, shortest first."""
        return self._frame("seasonal")

    @property
    def effects(self) -> pd.DataFrame:
        """A column for each covariate, holiday set or intervention."""
        return self._frame("effect")

    @property
    def fitted(self) -> pd.Series:
        """Trend, seasonals and effects. It leaves out the remainder's short-term prediction."""
        return self._series(self._own.total(), "fitted")

    @property
    def adjusted(self) -> pd.Series:
        """The observed values less the seasonal components."""
        return self._series(self._own.y - self._own.total("seasonal"), "adjusted")

    @property
    def calendar_adjusted(self) -> pd.Series:
        """The observed values less seasons, holidays, Easter and trading days, as agencies publish them."""
        return self._series(self._own.y - self._own.sum_of(follows_calendar), "calendar_adjusted")

    @property
    def level(self) -> pd.Series:
        """The trend with its level shifts, ramps and decays to a new level."""
        return self._series(self._own.sum_of(is_level), "level")

    @property
    def remainder(self) -> pd.Series:
        return self._series(self._own.y - self._own.total(), "remainder")

    resid = remainder

    @property
    def weights(self) -> pd.Series:
        """Each row's weight in the fit: 0 if it is missing or excluded, and small for an outlier."""
        robust = self.estimate.robust_weights
        return self._series(self.estimate.weights if robust is None else robust, "weights")

    @property
    def nobs(self) -> int:
        return int(np.count_nonzero(self.problem.weights))

    @property
    def sigma(self) -> float:
        """The remainder's standard deviation, at weight 1."""
        return self.state.sigma

    @property
    def edf(self) -> float:
        """Effective degrees of freedom: the trace of the hat matrix."""
        return self.estimate.edf

    @property
    def search(self) -> Search | None:
        """None if there was nothing to search."""
        return self.estimate.search

    @cached_property
    def aic(self) -> float:
        """Akaike's criterion. Of any fits of the same data, whatever their transforms, the lowest is best."""
        if not self.model.loss.has_likelihood:
            raise InputError(
                f"The loss {self.model.loss!r} has no likelihood, and so no AIC. Compare it by a backtest."
            )
        return likelihood.aic(self.state, self.model.scale_parameters)

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        return Diagnosis(self.state, warns=self.model.loss.has_likelihood)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What there was to say while fitting, and then the clear failures among the `diagnostics`."""
        return (*self._fitted.warnings, *self._diagnosis.warnings)

    @property
    def whitened_remainder(self) -> pd.Series:
        """What would be independent standard normal noise if the model were right. NaN in unused rows."""
        return self._series(self._diagnosis.whitened, "whitened_remainder")

    def diagnostics(self) -> pd.DataFrame:
        """Tests for seasonality left over, autocorrelation, changing spread, heavy tails and mirroring.

        Returns
        -------
        DataFrame
            A row for each test, with its `statistic`, `p_value`, the `size` of the departure, whether it is
            `flagged`, and if so a `remedy`. It is empty for fewer than 20 rows, or data without noise.

        Warns
        -----
        STRWarning
            For each failure that is both beyond doubt and large.
        """
        for text in self._diagnosis.warnings:
            warn(text)
        return self._diagnosis.table()

    def to_frame(
        self,
        level: Levels = 95,
        scale: Literal["fit", "original"] = "fit",
        *,
        new: Any = None,
        damping: float | None = None,
    ) -> pd.DataFrame:
        """All components, with pointwise intervals that cover `level` percent, or each of a list.

        On the original scale of a transformed fit, the seasonals, effects and remainder are factors.
        `new` evaluates the fit at other rows, given like the fitted ones or as an Index of stamps, in
        gaps or past the ends. What depends on a missing value or input is NaN.
        """
        return at_levels(lambda one: self.state.table(one, scale, new, damping), level)

    def forecast(
        self,
        horizon: int,
        future: Any = None,
        level: Levels = 95,
        damping: float | None = None,
        *,
        mean: bool = False,
    ) -> pd.DataFrame:
        """The next rows on the original scale, with prediction intervals and the components.

        Parameters
        ----------
        horizon
            The number of rows.
        future
            The model's columns for those rows.
        level
            The percentage that intervals cover. A list gives columns like `forecast_lower_80` for each.
        damping
            The share of the trend's slope that is kept each step; 1 is the paper's straight line. By default
            the slope returns to its average over the data.
        mean
            Add the column `forecast_mean`. Under a transform or growth, `forecast` is the median.
        """
        stretches = in_stretches(self.state, horizon, future, damping)
        first, *rest = (at_levels(partial(stretch.table, mean=mean), level) for stretch in stretches)
        return pd.concat([first, *rest]) if rest else first

    def simulate(
        self,
        horizon: int,
        paths: int = 1000,
        seed: Any = 0,
        future: Any = None,
        *,
        damping: float | None = None,
    ) -> pd.DataFrame:
        """Possible futures on the original scale, with all the uncertainty that `forecast` allows for.

        Parameters
        ----------
        horizon, future, damping
            As for `forecast`.
        paths
            How many futures.
        seed
            A whole number, a NumPy Generator, or None for new paths each time.

        Returns
        -------
        DataFrame
            A row for each step and a column for each path.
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
        """The sum of the next rows, with a prediction interval from simulated paths.

        Parameters
        ----------
        horizon, future, level, damping
            As for `forecast`.
        by
            "day", "week", "month", "quarter" or "year", for a sum over the forecast's rows in each.
        paths, seed
            As for `simulate`.

        Returns
        -------
        DataFrame
            Indexed by each sum's first row, with its `last` row, its number of `steps`, and its `mean`,
            `median`, `lower` and `upper`.
        """
        return totals.of_forecast(Forecast(self.state, horizon, future, damping), by, level, paths, seed)

    def effect_total(
        self, name: str | Sequence[str], start: Any = None, end: Any = None, level: Levels = 95
    ) -> pd.Series:
        """How much an effect added to the sum of the fitted rows, in the data's units.

        Parameters
        ----------
        name
            A column of `effects`, or several to take together.
        start, end
            The window, both ends included. By default all rows.
        level
            The percentage that the interval covers, or a list.

        Returns
        -------
        Series
            `estimate`, `standard_error`, `lower` and `upper`.
        """
        return totals.of_effect(self.state, name, start, end, level)

    def quantiles(self, new: Any = None) -> pd.DataFrame:
        """A `Quantile` loss's curves on the original scale, a column for each level. They never cross.

        `new` evaluates them at other rows, as in `to_frame`.
        """
        return quantile_curves(self.state, self.model.loss, new)

    def coefficients(self, level: float = 95) -> pd.DataFrame:
        """The constant coefficients: of static covariates, calendar effects, interventions and harmonics."""
        return coefficients.constant_coefficients(self.state, level)

    def holiday_effects(self, level: float = 95) -> pd.DataFrame:
        """Each holiday's whole effect, of which `coefficients` lists the parts. It has the same columns.

        Parameters
        ----------
        level
            The percentage that the intervals cover.
        """
        return coefficients.holiday_effects(self.state, level)

    def coefficient_path(self, name: str, level: float = 95) -> pd.DataFrame:
        """A covariate's coefficient in each row."""
        return coefficients.coefficient_path(self.state, name, level)

    def curve(self, name: str, at: Any = None, level: float = 95) -> pd.DataFrame:
        """A `SmoothCovariate`'s effect, indexed by the covariate's value, in the columns of `coefficients`.

        Parameters
        ----------
        name
            The term's name, which is by default its column.
        at
            The values to read it at. By default 101 across the fitted ones.
        level
            The percentage that the pointwise intervals cover.
        """
        return coefficients.curve(self.state, name, at, level)

    def surface(self, name: str, level: float = 95) -> pd.DataFrame:
        """A seasonal surface, indexed by time knot and season position. `.estimate.unstack()` is its grid."""
        return coefficients.surface(self.state, name, level)

    @cached_property
    def _hindsight(self) -> Hindsight:
        return Hindsight(self._fitted)

    def score(self, new: Any = None, **settings: Any) -> pd.DataFrame:
        """Each row's expected value, bounds, score and flag, on the original scale.

        `new` holds rows that the fit has not seen, given like the fitted ones; by default the fitted rows are
        scored. A row is flagged exactly when it is outside its bounds, which is when its score is above 1.
        The settings are `false_alarms_per_year` (without dates, `false_alarms_per_1000_rows`), `direction`
        ("both", "up" or "down"), `min_size` (in the units of the data, or like "10%") and, for events,
        `min_duration`. They are described under `Monitor`.
        """
        return self._hindsight.score(new, Sensitivity.of(settings)).table()

    def anomalies(self, new: Any = None, **settings: Any) -> pd.DataFrame:
        """The flags of `score` and the gaps in the data as events, strongest first.

        An event's `kind` is "spike", "sustained", "level_shift" or "missing".
        """
        return self._hindsight.score(new, Sensitivity.of(settings)).events()

    def plot(self, level: float = 95, scale: Literal["fit", "original"] = "fit") -> "Figure":
        """The data, each component with its interval, and the remainder."""
        from str_core.results import plots

        return plots.decomposition(self.state, level, scale)

    def plot_diagnostics(self) -> "Figure":
        """The whitened remainder over time and by level, its correlations and tails, and the tests."""
        from str_core.results import diagnostic_plots

        return diagnostic_plots.diagnostics(self._diagnosis)

    def plot_surface(self, name: str | None = None) -> "Figure":
        """A heat map of how a seasonal pattern changes over time; by default the shortest cycle's."""
        from str_core.results import plots

        return plots.surface(self.state, name)

    def plot_coefficient(self, name: str | None = None, level: float = 95) -> "Figure":
        """A covariate's coefficient over time; by default a panel for each covariate."""
        from str_core.results import plots

        return plots.coefficient(self.state, name, level)

    def plot_curve(self, name: str | None = None, level: float = 95) -> "Figure":
        """A `SmoothCovariate`'s curve over the rows' partial residuals; by default a panel for each."""
        from str_core.results import plots

        return plots.curve(self.state, name, level)

    def plot_forecast(
        self, horizon: int, future: Any = None, level: float = 95, damping: float | None = None
    ) -> "Figure":
        """The latest rows, followed by `forecast` with these arguments."""
        from str_core.results import plots

        return plots.forecast(self.state, horizon, future, level, damping)

    def plot_anomalies(self, new: Any = None, **settings: Any) -> "Figure":
        """The bounds, flags and events of `score` and `anomalies` with these arguments."""
        from str_core.results import plots

        return plots.anomalies(self.state, new, self.score(new, **settings), self.anomalies(new, **settings))

    def cross_validate(self, criterion: CrossValidation) -> float:
        """The mean squared error under `LeaveOneOut()` or `KFold(...)` at this fit's λs and weights.

        For an absolute or quantile loss it is the mean of that loss.
        """
        if not isinstance(criterion, CrossValidation):
            raise InputError(f"Cross-validate with LeaveOneOut() or KFold(folds, gap), not {criterion!r}.")
        complete(self.model.loss, self.model.remainder, criterion, self.model.family)
        with single_threaded():
            return self.model.loss.cross_validate(self.problem, self.estimate, criterion)

    def features(self) -> pd.Series:
        """Numbers that describe the series, for clustering or for finding unusual ones."""
        return features(self.state)

    def _summary(self) -> Summary:
        try:
            aic = self.aic
        except InputError:
            aic = None
        return Summary.of(self._fitted, self._diagnosis, aic)

    def summary(self) -> str:
        """The model, its λs and coefficients, diagnostics and warnings. A notebook shows them as tables."""
        return self._summary().text()

    def save(self, target: str | PathLike[str] | BinaryIO) -> None:
        """Writes a zip file of JSON and Parquet that `str_core.load` opens. It includes the data."""
        files.write(target, saved_fits.encode(self._fitted))
