"""Anomaly detection scored against labelled series, such as those of the Numenta Anomaly Benchmark.

The folder holds a CSV file of `timestamp` and `value` for each series, their labelled windows in
`windows.json`, and the scorer `score.py`, which is run from there.
"""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click
import pandas as pd

import str_core
from str_pipeline.bench.datasets import load_scorer

WARM_UP_DAYS = 7


def whole_history_flags(series: pd.Series) -> pd.Series:
    """Flag anomalies at the default settings, from one robust fit of all the rows."""
    return str_core.decompose(series, robust=True).score()["is_anomaly"]


def replayed_flags(series: pd.Series) -> pd.Series:
    """The flags of a live monitor. The first week has none, and its labelled windows count as missed."""
    later = series.index >= series.index.min() + pd.Timedelta(days=WARM_UP_DAYS)
    flags = pd.Series(False, index=series.index, name="is_anomaly")
    flags[later] = str_core.Monitor(series[~later]).update(series[later])["is_anomaly"].to_numpy()
    return flags


def benchmark_nab(
    folder: Path, detect: Callable[[pd.Series], pd.Series] = whole_history_flags
) -> pd.DataFrame:
    """A row for each series and a last one, "all", that pools their counts."""
    scorer = load_scorer(folder, "windows.json")
    windows = scorer["load_windows"](folder / "windows.json")
    tables = {}
    for name in windows:
        series = pd.read_csv(folder / name, parse_dates=["timestamp"], index_col="timestamp")["value"]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", str_core.STRWarning)
            flags = detect(series)
        tables[name] = pd.DataFrame({"timestamp": series.index, "score": flags.to_numpy(float)})

    def counts(chosen: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
        result = scorer["evaluate"](chosen, windows, threshold=1.0)
        return {
            key: getattr(result, key)
            for key in ("windows", "caught", "false_events", "precision", "recall", "f1")
        }

    rows = {name: counts({name: table}) for name, table in tables.items()} | {"all": counts(tables)}
    return pd.DataFrame.from_dict(rows, orient="index")


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--replay", is_flag=True, help="Judge each row live, from the eighth day on.")
def main(folder: Path, replay: bool) -> None:
    """Score the default anomaly setting on labelled series.

    FOLDER holds the series as CSV files, windows.json and the scorer score.py. That script is run, so name
    only a folder that you trust.
    """
    click.echo("Replaying each series." if replay else "Fitting each series.", err=True)
    table = benchmark_nab(folder, replayed_flags if replay else whole_history_flags)
    click.echo(table.to_string(float_format="{:.2f}".format))
