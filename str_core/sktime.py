"""STR as a forecaster and a transformer of sktime. This module needs the extra `sktime`."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from str_core.base.errors import InputError
from str_core.base.keywords import require_known
from str_core.inference.forecasting import Forecast
from str_core.inference.tables import column_name
from str_core.modelling.automatic import AutoModel
from str_core.results.fit import Fit

try:
    from sktime.forecasting.base import BaseForecaster, ForecastingHorizon
    from sktime.transformations.base import BaseTransformer
except ImportError as error:
    raise ImportError(
        "sktime is not installed. Run `pip install '.[sktime]'` in a clone of this project."
    ) from error

# It must differ from the name of any column of X.
VALUE = "__value__"


class STRForecaster(BaseForecaster):
    """The automatic model as a forecaster of sktime, with prediction intervals and quantiles.

    Each column of `X` is a covariate, unless an option already reads it.

    Parameters
    ----------
    periods : list of cycles or "auto", optional
        The seasonal cycles, as for `AutoModel`.
    holidays : str or list of dates, optional
        The holidays, as for `AutoModel`.
    robust : bool, optional
        By default shocks are found. `False` does not look, and `True` also bounds every row's influence.
    damping : float, optional
        The share of the trend's slope that is kept at each step, as for `Fit.forecast`.
    options : dict, optional
        Any other parameters of `AutoModel`.

    Attributes
    ----------
    fit_ : Fit
        The decomposition. `update(update_params=False)` refits it without a search.

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from str_core.sktime import STRForecaster
    >>> forecaster = STRForecaster().fit(load_airline())
    >>> forecaster.predict_interval(fh=[1, 2, 3], coverage=0.9).shape
    (3, 2)
    """

    _tags = {  # noqa: RUF012
        "authors": "str-decomposition",
        "maintainers": "str-decomposition",
        "requires-fh-in-fit": False,
        "capability:missing_values": True,
        "capability:non_contiguous_X": False,
        "capability:pred_int": True,
        "capability:pred_int:insample": False,
        "capability:update": True,
    }

    def __init__(
        self,
        periods: Any = None,
        holidays: Any = None,
        robust: bool | None = None,
        damping: float | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.periods, self.holidays, self.robust = periods, holidays, robust
        self.damping, self.options = damping, options
        super().__init__()

    def _fit(self, y: pd.Series, X: pd.DataFrame | None = None, fh: Any = None) -> "STRForecaster":
        self._name, self._rows = y.name, _with_columns(y, X)
        self.fit_ = _decomposed(self, self._rows)
        return self

    def _update(
        self, y: pd.Series, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> "STRForecaster":
        rows = pd.concat([self._rows, _with_columns(y, X)])
        self._rows = rows[~rows.index.duplicated(keep="last")].sort_index()
        self.fit_ = (
            _decomposed(self, self._rows) if update_params else self.fit_.model.fit(self._rows, value=VALUE)
        )
        return self

    def _forecast(self, steps: np.ndarray, X: pd.DataFrame | None) -> Forecast:
        """sktime can move its cutoff back, and then only the rows up to it may be used."""
        seen, fit = self._rows[self._rows.index <= self.cutoff[0]], self.fit_
        if len(seen) < len(self._rows):
            fit = fit.model.fit(seen, value=VALUE)
        stamps = ForecastingHorizon(np.arange(1, steps.max() + 1), freq=self.cutoff).to_absolute_index(
            self.cutoff
        )
        future = pd.DataFrame(index=stamps) if X is None else X.rename(columns=str).reindex(stamps)
        return Forecast(fit.state, len(stamps), future, self.damping)

    def _predict(self, fh: Any, X: pd.DataFrame | None = None) -> pd.Series:
        steps, stamps = fh.to_relative(self.cutoff).to_numpy(), fh.to_absolute_index(self.cutoff)
        values = np.empty(len(steps))
        if (is_past := steps <= 0).any():
            past = self.fit_.to_frame(scale="original", new=self._rows.reindex(stamps[is_past]))
            values[is_past] = past["fitted"]
        if not is_past.all():
            values[~is_past] = self._forecast(steps, X).distribution.forecast[steps[~is_past] - 1]
        return pd.Series(values, stamps, name=self._name)

    def _predict_interval(self, fh: Any, X: pd.DataFrame | None, coverage: list[float]) -> pd.DataFrame:
        steps = fh.to_relative(self.cutoff).to_numpy()
        distribution = self._forecast(steps, X).distribution
        ends = [end[steps - 1] for share in coverage for end in distribution.interval(ndtri(0.5 + share / 2))]
        columns = self._get_columns(method="predict_interval", coverage=coverage)
        return pd.DataFrame(np.column_stack(ends), fh.to_absolute_index(self.cutoff), columns)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Internal: the arguments with which sktime's own checks build the estimator."""
        return [{"periods": [4], "options": {"multiplicative": False}}, {"periods": [], "damping": 0.9}]


class STRTransformer(BaseTransformer):
    """Seasonal and calendar adjustment by the automatic model, as an invertible transformer of sktime.

    For rows that it was not fitted on, the fitted patterns are continued.

    Parameters
    ----------
    periods : list of cycles or "auto", optional
        The seasonal cycles, as for `AutoModel`.
    holidays : str or list of dates, optional
        The holidays, as for `AutoModel`.
    robust : bool, optional
        By default shocks are found. `False` does not look, and `True` also bounds every row's influence.
    return_components : bool
        Whether to return the trend, each season and effect, and the remainder, instead of the adjusted
        series. That result cannot be inverted.
    options : dict, optional
        Any other parameters of `AutoModel`, except `transform`.

    Attributes
    ----------
    fit_ : Fit
        The decomposition.

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from str_core.sktime import STRTransformer
    >>> list(STRTransformer(return_components=True).fit_transform(load_airline()))
    ['trend', 'seasonal_year', 'effect_trading_days', 'remainder']
    """

    _tags = {  # noqa: RUF012
        "authors": "str-decomposition",
        "maintainers": "str-decomposition",
        "X_inner_mtype": "pd.Series",
        "fit_is_empty": False,
        "transform-returns-same-time-index": True,
        "capability:multivariate": False,
        "capability:missing_values": True,
        "capability:inverse_transform": True,
        "capability:categorical_in_X": False,
    }

    def __init__(
        self,
        periods: Any = None,
        holidays: Any = None,
        robust: bool | None = None,
        return_components: bool = False,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.periods, self.holidays, self.robust = periods, holidays, robust
        self.return_components, self.options = return_components, options
        super().__init__()
        if return_components:
            self.set_tags(
                **{"capability:inverse_transform": False, "capability:inverse_transform:exact": False}
            )

    def _fit(self, X: pd.Series, y: Any = None) -> "STRTransformer":
        if (self.options or {}).get("transform") is not None:
            raise InputError(
                "Its parts must add up in the data's units. Use `multiplicative`, or transform first."
            )
        self.fit_ = _decomposed(self, _with_columns(X, None))
        return self

    def _transform(self, X: pd.Series, y: Any = None) -> pd.Series | pd.DataFrame:
        table = self.fit_.to_frame(new=X).set_axis(X.index)
        if self.return_components:
            return table[[*map(column_name, self.fit_.terms), "remainder"]]
        return table.get("calendar_adjusted", table["adjusted"]).rename(X.name)

    def _inverse_transform(self, X: pd.Series, y: Any = None) -> pd.Series:
        return X - self._transform(pd.Series(0.0, X.index, name=X.name))

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Internal: the arguments with which sktime's own checks build the estimator."""
        return [{"periods": [4]}, {"periods": [3], "robust": True, "return_components": True}]


def _with_columns(y: pd.Series, X: pd.DataFrame | None) -> pd.DataFrame:
    rows = y.to_frame(VALUE)
    return rows if X is None else rows.join(X.rename(columns=str))


def _decomposed(estimator: STRForecaster | STRTransformer, rows: pd.DataFrame) -> Fit:
    options = {name: getattr(estimator, name) for name in ("periods", "holidays", "robust")}
    options |= estimator.options or {}
    require_known(options, [field.name for field in fields(AutoModel)], type(estimator).__name__)
    model = AutoModel(**options)
    unread = [name for name in rows if name not in (VALUE, *model.columns)]
    return replace(model, covariates=[*model.covariates, *unread]).fit(rows, value=VALUE)
