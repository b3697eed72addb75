"""The result of a backtest."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from str_core.base.errors import InputError
from str_core.base.plain import suggestion
from str_core.data.tables import ID, Id, key_columns, long_table, split_series
from str_core.evaluation.accuracy import accuracy

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The forecasts of a backtest and their scores, as `backtest` returns them.

    With many series, its tables start with the column `unique_id`, or with the key columns if `id` was a
    list or there are totals.

    Attributes
    ----------
    forecasts : DataFrame
        A row for each scored row of each origin. The columns are `origin`, `ds`, `horizon` and `y`, then
        `forecast` and `baseline`, each with `_lower` and `_upper`, and the `scale` that scaled scores are
        divided by, which is the history's mean absolute seasonal difference.
    status : DataFrame
        A row for each `origin`, with the number of `rows` that it saw, the number left `unscored` for lack of
        a covariate, the `error` that stopped it, and its fit's `warnings`. A series that failed as a whole
        has one row, without an origin.
    observed : DataFrame
        The data as `ds` and `y`, in order of time.
    level : float
        The percentage that the intervals should cover.
    id : str or list of str
        The column or columns that name the series in these tables.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> str_core.backtest(y, horizon=5, origins=2).status[["origin", "rows"]]
       origin  rows
    0      49    50
    1      54    55
    """

    forecasts: pd.DataFrame
    status: pd.DataFrame
    observed: pd.DataFrame
    level: float
    id: Id = ID

    @classmethod
    def of_many(cls, outcomes: Mapping[Any, "Backtest | str"], id: Id = ID) -> "Backtest":
        """Internal: join the backtests of single series, by name. A failed series has its reason instead."""
        done = {name: result for name, result in outcomes.items() if isinstance(result, Backtest)}
        if not done:
            name, error = next(iter(outcomes.items()))
            raise InputError(f"No series could be backtested. The first, {name!r}: {error}")
        # A row of missing values keeps the type of the origins.
        blank = next(iter(done.values())).status.iloc[:0].reindex([0]).assign(rows=0, unscored=0)
        status = {
            name: done[name].status if name in done else blank.assign(error=outcomes[name])
            for name in outcomes
        }
        return cls(
            long_table({name: result.forecasts for name, result in done.items()}, id),
            long_table(status, id),
            long_table({name: result.observed for name, result in done.items()}, id),
            next(iter(done.values())).level,
            id,
        )

    def __repr__(self) -> str:
        total, failed = self.accuracy_by().iloc[0], self.status["error"].count()
        series = f" of {len(self._names):,} series" if self._names else ""
        return (
            f"<Backtest{series} from {len(self.status) - failed:,} origins: scaled error "
            f"{total['scaled_error']:.3g} (baseline {total['baseline_scaled_error']:.3g}), coverage "
            f"{total['coverage']:.0%}{f', {failed:,} failed' if failed else ''}>"
        )

    @cached_property
    def _names(self) -> list[Any]:
        if key_columns(self.id)[0] not in self.forecasts:
            return []
        names = self.forecasts[self.id].drop_duplicates()
        return list(names.itertuples(index=False, name=None) if isinstance(self.id, list) else names)

    @cached_property
    def accuracy(self) -> pd.DataFrame:
        """The table of `accuracy_by`, with a row for each step ahead, over all origins and series."""
        return self.accuracy_by("horizon")

    def accuracy_by(self, *columns: str) -> pd.DataFrame:
        """Average the scores within groups of the forecasts.

        Parameters
        ----------
        *columns : str
            The columns of `forecasts` to group by, such as "unique_id", "origin" or "horizon". With none,
            there is one group, named "all".

        Returns
        -------
        DataFrame
            A row for each group. The columns are the `count` of rows, then `error` (MAE), `rms_error`,
            `scaled_error` (MASE), `interval_score`, `scaled_interval_score` (MSIS) and `coverage`, and then
            the same six for the baseline, each starting with `baseline_`.

        Raises
        ------
        InputError
            If `forecasts` has no such column.

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(100, 1, 60)
        >>> str_core.backtest(y, horizon=5, origins=2).accuracy_by("origin")["count"].to_dict()
        {49: 5, 54: 5}
        """
        for name in columns:
            if name not in self.forecasts:
                raise InputError(f"The forecasts have no column {name!r}. {suggestion(name, self.forecasts)}")
        return accuracy(self.forecasts, columns, self.level)

    def plot(self, series: Hashable | None = None) -> "Figure":
        """Plot the scores by horizon beside the baseline's, and for one series each origin's forecast.

        Parameters
        ----------
        series : str or tuple, optional
            The id of one among many series. By default the scores are those of all.

        Returns
        -------
        Figure
            A Matplotlib figure.

        Raises
        ------
        InputError
            If the backtest has no forecasts of that series.

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(100, 1, 60)
        >>> figure = str_core.backtest(y, horizon=5, origins=2).plot()
        """
        from str_core.evaluation import plots

        names = self._names
        if series is None and len(names) != 1:
            title = f"{len(names):,} series" if names else "Backtest"
            return plots.backtest(self.forecasts, None if names else self.observed, self.level, title)
        series = names[0] if series is None else series
        if isinstance(self.id, list) and not isinstance(series, tuple):
            series = (series,)
        if series not in names:
            remedy = suggestion(series, names[:1000]) if names else "Call plot() without a name."
            raise InputError(f"The backtest has no forecasts of a series {series!r}. {remedy}")
        forecasts, observed = (
            split_series(table, self.id, ())[series] for table in (self.forecasts, self.observed)
        )
        return plots.backtest(forecasts, observed, self.level, str(series))
