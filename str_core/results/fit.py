"""The result of a fit. Its methods are thin: each job lives in a module of its own."""

from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, BinaryIO, Literal

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats
from str_core.base.errors import InputError
from str_core.base.threads import single_threaded
from str_core.base.version import __version__
from str_core.data.sample import Sample
from str_core.data.transforms import Transform
from str_core.estimators.base import Estimate
from str_core.estimators.convex import Convex
from str_core.inference import coefficients, forecasting
from str_core.inference.features import features
from str_core.inference.posterior import Posterior, Reading
from str_core.inference.quantiles import quantile_curves
from str_core.inference.tables import Curve, component_columns, on_original_scale, require_scale
from str_core.modelling.combinations import complete
from str_core.modelling.model import Model
from str_core.monitoring.events import events
from str_core.monitoring.monitor import Monitor
from str_core.monitoring.settings import Sensitivity
from str_core.regression.design import Problem
from str_core.regression.system import System
from str_core.results.summary import summary
from str_core.selection.cross_validation import CrossValidation, KFold
from str_core.selection.search import Search
from str_core.terms.base import Term

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """A decomposition. Series and frames are on the input's stamps, in its order, on the scale of the fit.

    `model` has all that the fit chose written into it, so `model.fit(newer)` refits without a search.
    """

    def __init__(
        self,
        model: Model,
        sample: Sample,
        problem: Problem,
        estimate: Estimate,
        warnings: tuple[str, ...],
        version: str = __version__,
    ) -> None:
        self.model, self.warnings, self.version = model, warnings, version
        self.sample, self.problem, self.estimate = sample, problem, estimate
        self.posterior = Posterior(problem, estimate)
        self.transform = Transform.named(model.transform)
        self.terms: list[Term] = [block.term for block in problem.design.blocks]

    def __repr__(self) -> str:
        return f"<Fit of {self.nobs:,} rows: {', '.join(term.label for term in self.terms)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Process pools and copies go through the saved format."""
        from str_core import storage

        return storage.from_bytes, (storage.to_bytes(self),)

    @cached_property
    def _own(self) -> Reading:
        return self.read(self.sample)

    def read(self, sample: Sample, damping: float | None = None) -> Reading:
        """The components at the fitted rows, or at those of `self.sample.later(...)`."""
        y = self.transform.forward(sample.values)
        return Reading(self.posterior, sample.rows, y, damping)

    @property
    def curves(self) -> list[Curve]:
        """Estimates and standard errors at the fitted rows: of each of `terms`, and then of their sum."""
        return self._own.curves

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, index=self.sample.index, name=name, copy=True)

    def _frame(self, role: str) -> pd.DataFrame:
        columns = {
            term.label: mean
            for term, mean in zip(self.terms, self._own.means, strict=True)
            if term.role == role
        }
        return pd.DataFrame(columns, index=self.sample.index, copy=True)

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
        return float(np.sqrt(self.estimate.variance) * self.problem.scale)

    @property
    def edf(self) -> float:
        """Effective degrees of freedom: the trace of the hat matrix."""
        return self.estimate.edf

    @property
    def search(self) -> Search | None:
        """None if there was nothing to search."""
        return self.estimate.search

    def to_frame(
        self,
        level: float = 95,
        scale: Literal["fit", "original"] = "fit",
        *,
        new: Any = None,
        damping: float | None = None,
    ) -> pd.DataFrame:
        """All components, with pointwise intervals that cover `level` percent.

        On the original scale of a transformed fit, the seasonals, effects and remainder are factors.
        `new` evaluates the fit at other rows, given like the fitted ones or as an Index of stamps, in
        gaps or past the ends. What depends on a missing value or input is NaN.
        """
        require_scale(scale)
        sample = self.sample if new is None else self.sample.later(new)
        reading = self._own if new is None and damping is None else self.read(sample, damping)
        columns = {"y": reading.y} | component_columns(self.terms, reading.curves, level)
        columns |= {
            "adjusted": reading.y - reading.total("seasonal"),
            "remainder": reading.y - reading.total(),
        }
        if scale == "original":
            columns = on_original_scale(columns, self.terms, self.transform) | {"y": sample.values}
        return pd.DataFrame(np.column_stack(list(columns.values())), sample.index, list(columns), copy=False)

    def forecast(
        self, horizon: int, future: Any = None, level: float = 95, damping: float | None = None
    ) -> pd.DataFrame:
        """The next `horizon` rows on the original scale, with prediction intervals and the components.

        `future` holds the model's columns for those rows. By default the trend's slope returns to its
        average over the data. With `damping` it keeps that share each step; 1 is the paper's straight line.
        """
        return forecasting.forecast(self, horizon, future, level, damping)

    def quantiles(self, new: Any = None) -> pd.DataFrame:
        """A `Quantile` loss's curves on the original scale, a column for each level. They never cross.

        `new` evaluates them at other rows, as in `to_frame`.
        """
        return quantile_curves(self, new)

    def coefficients(self, level: float = 95) -> pd.DataFrame:
        """The constant coefficients: of static covariates, calendar effects, interventions and harmonics."""
        return coefficients.constant_coefficients(self, level)

    def coefficient_path(self, name: str, level: float = 95) -> pd.DataFrame:
        """A covariate's coefficient in each row."""
        return coefficients.coefficient_path(self, name, level)

    def surface(self, name: str, level: float = 95) -> pd.DataFrame:
        """A seasonal surface, indexed by time knot and season position. `.estimate.unstack()` is its grid."""
        return coefficients.surface(self, name, level)

    @cached_property
    def _monitor(self) -> Monitor:
        return Monitor(self)

    def score(self, new: Any = None, **settings: Any) -> pd.DataFrame:
        """Each row's expected value, bounds, score and flag, on the original scale.

        `new` holds rows that the fit has not seen, given like the fitted ones; by default the fitted rows are
        scored. A row is flagged exactly when it is outside its bounds, which is when its score is above 1.
        The settings are `false_alarms_per_year` (without dates, `false_alarms_per_1000_rows`), `direction`
        ("both", "up" or "down") and `min_size`, in the units of the data.
        """
        return self._monitor.judge(new, Sensitivity.of(settings)).scores()

    def anomalies(self, new: Any = None, **settings: Any) -> pd.DataFrame:
        """The flags of `score` and the gaps in the data as events, strongest first.

        An event's `kind` is "spike", "sustained", "level_shift" or "missing".
        """
        return events(self._monitor.judge(new, Sensitivity.of(settings)))

    def plot(self, level: float = 95, scale: Literal["fit", "original"] = "fit") -> "Figure":
        """The data, each component with its interval, and the remainder."""
        from str_core.results import plots

        return plots.decomposition(self, level, scale)

    def plot_surface(self, name: str | None = None) -> "Figure":
        """A heat map of how a seasonal pattern changes over time; by default the shortest cycle's."""
        from str_core.results import plots

        return plots.surface(self, name)

    def plot_coefficient(self, name: str | None = None, level: float = 95) -> "Figure":
        """A covariate's coefficient over time; by default a panel for each covariate."""
        from str_core.results import plots

        return plots.coefficient(self, name, level)

    def plot_forecast(
        self, horizon: int, future: Any = None, level: float = 95, damping: float | None = None
    ) -> "Figure":
        """The latest rows, followed by `forecast` with these arguments."""
        from str_core.results import plots

        return plots.forecast(self, horizon, future, level, damping)

    def plot_anomalies(self, new: Any = None, **settings: Any) -> "Figure":
        """The bounds, flags and events of `score` and `anomalies` with these arguments."""
        from str_core.results import plots

        return plots.anomalies(self, new, settings)

    def cross_validate(self, criterion: CrossValidation) -> float:
        """The mean squared error under `LeaveOneOut()` or `KFold(...)` at this fit's λs and weights.

        For an absolute or quantile loss it is the mean of that loss.
        """
        if not isinstance(criterion, CrossValidation):
            raise InputError(f"Cross-validate with LeaveOneOut() or KFold(folds, gap), not {criterion!r}.")
        remainder, _ = complete(self.model.loss, self.model.remainder, criterion)
        with single_threaded():
            if isinstance(self.model.loss, Convex) and isinstance(criterion, KFold):
                return self.model.loss.held_out_loss(self.problem, criterion, self.estimate.lambdas)
            system = System(self.problem.with_weights(self.estimate.weights), remainder)
            value = criterion.objective(system)(self.estimate.penalty_weights, system.precision.theta).value
        return criterion.reported(value, self.problem.scale)

    def features(self) -> pd.Series:
        """Numbers that describe the series, for clustering or for finding unusual ones."""
        return features(self)

    def summary(self) -> str:
        return summary(self)

    def save(self, target: str | PathLike[str] | BinaryIO) -> None:
        """Writes a zip file of JSON and Parquet that `str_core.load` opens. It includes the data."""
        from str_core import storage

        storage.save(self, target)
