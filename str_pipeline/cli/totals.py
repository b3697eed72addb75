"""`--totals`: the series are fitted together with their sums, so that the results add up."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import click
import pandas as pd
from loky import cpu_count

from str_core import Backtest, Fit, Fits, InputError
from str_core.base.errors import collected_warnings
from str_core.dimensions.hierarchy import Key
from str_core.results.many import fit_many
from str_pipeline.cli import flags
from str_pipeline.cli.batch import is_small
from str_pipeline.cli.models import errors_in_command_terms
from str_pipeline.cli.tasks import Decompose, FitJob, Forecast, Outcome, Series, Task, one_or_list
from str_pipeline.reading import SeriesTable, join_keys


def are_wanted(given: Mapping[str, Any], clashes: Sequence[str] = ()) -> bool:
    """Whether the options ask for totals. If so, it refuses --compute and the options named in `clashes`."""
    if not (given.get("totals") or given.get("totals_by")):
        return False
    if clash := flags.first_set("backend", *clashes):
        raise click.UsageError(f"{clash} cannot go with totals. Leave one out.")
    return True


def outcomes_of(
    job: FitJob, series: Iterable[Series], table: SeriesTable, given: Mapping[str, Any]
) -> list[Outcome]:
    """An outcome for each total, and then for each of the `series`."""
    past, ahead, keys, kinds = _joined(series, table, given)
    is_quick = is_small(table.frame["unique_id"].nunique(), len(past))
    workers = given["workers"] or (1 if is_quick else cpu_count())
    with errors_in_command_terms(totals="--totals-by"), collected_warnings() as caught:
        fits = fit_many(job.model, past, keys, "ds", "y", kinds, workers)
        tables = _coherent(job.task, fits, ahead, keys)
    outcomes = [
        _outcome(job, key, fits[key] if why is None else why, tables) for key, why in fits.reasons.items()
    ]
    outcomes[0].warnings += tuple(caught)
    return outcomes


def backtests_of(
    backtest: Callable[..., Backtest], series: Iterable[Series], table: SeriesTable, given: Mapping[str, Any]
) -> list[Outcome]:
    """As `outcomes_of`, for `str_core.backtest` with its settings filled in."""
    past, _, keys, kinds = _joined(series, table, given)
    with errors_in_command_terms(totals="--totals-by"), collected_warnings() as caught:
        whole = backtest(past, id=keys, totals=kinds)
    forecasts, status, observed = (
        {key: rows.drop(columns=keys) for key, rows in one.groupby(keys, sort=False)}
        for one in (whole.forecasts, whole.status, whole.observed)
    )
    outcomes = [
        Outcome(join_keys(key), backtest=Backtest(forecasts[key], own, observed[key], whole.level))
        if key in forecasts
        else Outcome(join_keys(key), own["error"].iloc[-1])
        for key, own in status.items()
    ]
    outcomes[0].warnings += tuple(caught)
    return outcomes


def _joined(
    series: Iterable[Series], table: SeriesTable, given: Mapping[str, Any]
) -> tuple[pd.DataFrame, pd.DataFrame | None, list[Any], list[list[Any]]]:
    """The long tables of the past and of any future, their keys, and the keys that each total keeps apart."""
    if not table.keyed:
        raise InputError("The data is one series, so it has no totals. Name its key columns with --id.")
    for name, reason in table.failures.items():
        raise InputError(f"The totals would lack {name!r}, which cannot be read: {reason}")
    keys: list[Any] = list(table.keys or ["unique_id"])
    labels = table.frame.drop_duplicates("unique_id").set_index("unique_id", drop=False)[keys]
    past, ahead = [], []
    for one in series:
        past.append(one.rows.assign(**labels.loc[one.name]))
        ahead += [] if one.future is None else [one.future.assign(**labels.loc[one.name])]
    kinds = [
        [],
        *([key] for key in keys if given["totals"]),
        *(text.split(",") for text in given["totals_by"]),
    ]
    future = pd.concat(ahead, ignore_index=True) if ahead else None
    return pd.concat(past, ignore_index=True), future, keys, kinds


def _coherent(
    task: Task, fits: Fits, future: pd.DataFrame | None, keys: list[Any]
) -> dict[Key, pd.DataFrame] | None:
    """Each series' rows of the table that adds up, if the task has one."""
    if isinstance(task, Decompose):
        table = fits.to_frame(one_or_list(task.levels), task.scale)
    elif isinstance(task, Forecast):
        table = fits.forecast(task.horizon, future, one_or_list(task.levels), task.damping, mean=task.mean)
    else:
        return None
    return {key: rows.drop(columns=keys).set_index("ds") for key, rows in table.groupby(keys, sort=False)}


def _outcome(job: FitJob, key: Any, fit: Fit | str, tables: Mapping[Key, pd.DataFrame] | None) -> Outcome:
    name = join_keys(key)
    if isinstance(fit, str):
        return Outcome(name, fit)
    if tables is not None and key not in tables:
        return Outcome(name, warnings=(*fit.warnings, "It has ended, and so has no forecast."))
    return job.outcome_of(Series(name, pd.DataFrame()), fit, None if tables is None else tables[key])
