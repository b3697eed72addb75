"""Many series in one long table, each fitted by itself."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import cached_property, partial
from multiprocessing import get_context
from numbers import Integral
from typing import Any

import pandas as pd

from str_core.base.errors import InputError, STRWarning, warn
from str_core.base.plain import suggestion
from str_core.data.tables import ID, as_pandas, long_table, result_or_reason, split_series
from str_core.modelling.automatic import AutoModel
from str_core.results.decomposition import automatic_model
from str_core.results.fit import Fit

MOST_SERIES_AT_ONCE = 50


def decompose_many(
    frame: Any,
    id: Hashable = ID,
    time: Hashable = "ds",
    value: Hashable = "y",
    workers: int | None = None,
    **options: Any,
) -> "Fits":
    """Decompose each series of a long table, exactly as `decompose` would by itself.

    Parameters
    ----------
    frame
        A pandas, Polars or Arrow table with a row for each series and time.
    id, time, value
        Its columns.
    workers
        The number of processes. By default all is done in this one. With more, a script must make the call
        under `if __name__ == "__main__":`.
    **options
        Those of `decompose`.

    Warns
    -----
    STRWarning
        If some series could not be fitted. If none could, it raises `InputError`.
    """
    model = automatic_model(options, "decompose_many")
    if workers is not None and (
        isinstance(workers, bool) or not isinstance(workers, Integral) or workers < 1
    ):
        raise InputError(f"`workers` must be a whole number of at least 1, or None, not {workers!r}.")
    if not isinstance(frame := as_pandas(frame), pd.DataFrame):
        raise InputError(
            f"Expected a long table, not a {type(frame).__name__}. For one series use decompose()."
        )
    series = split_series(frame, id, model.columns)
    work = partial(result_or_reason, partial(_fit, model, time, value))
    # Series with the same stamps share their set-up if they are fitted one after the other.
    names = sorted(series, key=lambda name: _stamps_key(series[name], time))
    if workers is None or min(workers, len(series)) == 1:
        found = {name: work(series[name]) for name in names}
    else:
        # Forking is unsafe beside the threads that Arrow and BLAS keep.
        with ProcessPoolExecutor(min(workers, len(series)), get_context("spawn")) as pool:
            at_once = min(len(names) // (4 * workers) + 1, MOST_SERIES_AT_ONCE)
            found = dict(zip(names, pool.map(work, map(series.get, names), chunksize=at_once), strict=True))
    outcomes = {name: found[name] for name in series}
    fits = Fits(outcomes, id, time)
    if failed := [(name, why) for name, why in outcomes.items() if isinstance(why, str)]:
        text = f"{len(failed):,} of {len(series):,} series could not be fitted. The first, {failed[0][0]!r}: "
        if not fits:
            raise InputError(text + failed[0][1])
        warn(text + failed[0][1])
    return fits


def _stamps_key(rows: pd.DataFrame, time: Hashable) -> tuple[int, str]:
    """Equal for series with the same stamps. Whatever is wrong with those is left to each series' status."""
    return len(rows), str(rows[time].iloc[0]) if time in rows else ""


def _fit(model: AutoModel, time: Hashable, value: Hashable, rows: pd.DataFrame) -> Fit:
    """A warning would not name its series, so it is left to the status."""
    with warnings.catch_warnings(action="ignore", category=STRWarning):
        return model.fit(rows, time=time, value=value)


class Fits(Mapping[Hashable, Fit]):
    """The `Fit` of each series that has one, by its id. Tables are long, and start with the id column."""

    def __init__(self, outcomes: Mapping[Hashable, Fit | str], id: Hashable, time: Hashable) -> None:
        self._outcomes, self._id, self._time = outcomes, id, time
        self._fits = {name: fit for name, fit in outcomes.items() if isinstance(fit, Fit)}

    def __getitem__(self, name: Hashable) -> Fit:
        if name in self._fits:
            return self._fits[name]
        if name in self._outcomes:
            raise KeyError(f"The series {name!r} could not be fitted: {self._outcomes[name]}")
        raise KeyError(f"There is no series {name!r}. {suggestion(name, list(self._outcomes)[:100])}")

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<Fits of {len(self):,} of {len(self._outcomes):,} series>"

    @cached_property
    def status(self) -> pd.DataFrame:
        """A row for each series: `status` ("ok" or "failed"), `reason`, the `rows` fitted and `warnings`."""
        rows = [
            (name, "failed", fit, 0, None)
            if isinstance(fit, str)
            else (name, "ok", None, fit.nobs, "\n".join(fit.warnings) or None)
            for name, fit in self._outcomes.items()
        ]
        return pd.DataFrame(rows, columns=[self._id, "status", "reason", "rows", "warnings"])

    def to_frame(self, *arguments: Any, **settings: Any) -> pd.DataFrame:
        """`Fit.to_frame` with these arguments. A component that a series lacks is empty."""
        return self._long(lambda _, fit: self._dated(fit.to_frame(*arguments, **settings)))

    def forecast(self, horizon: int, future: Any = None, *arguments: Any, **settings: Any) -> pd.DataFrame:
        """`Fit.forecast` with these arguments. A `future` without the id column holds for every series."""
        future = as_pandas(future)
        is_keyed = isinstance(future, pd.DataFrame) and self._id in future

        def forecast(name: Hashable, fit: Fit) -> pd.DataFrame:
            own = by_series.get(name) if is_keyed else future
            return self._dated(fit.forecast(horizon, own, *arguments, **settings))

        by_series = split_series(future, self._id, [str(self._id)]) if is_keyed else {}
        return self._long(forecast)

    def anomalies(self, **settings: Any) -> pd.DataFrame:
        """`Fit.anomalies` of the fitted rows, with these settings."""
        return self._long(lambda _, fit: fit.anomalies(**settings))

    def _dated(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.rename_axis([self._time]).reset_index()

    def _long(self, table_of: Callable[[Hashable, Fit], pd.DataFrame]) -> pd.DataFrame:
        tables = {}
        for name, fit in self.items():
            try:
                tables[name] = table_of(name, fit)
            except InputError as error:
                raise InputError(f"For the series {name!r}: {error}") from error
        return long_table(tables, self._id)
