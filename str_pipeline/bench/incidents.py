"""Live detection scored against labelled incidents.

The folder holds the series in `series.parquet`, the incidents in `windows.csv`, and the scorer `score.py`,
which is run from there. It gives a detector the first seven days, and then all the later rows.
"""

import time
import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd

import str_core
from str_pipeline.bench.datasets import load_scorer

# Multiples of the default threshold, which is a score of 1.
THRESHOLDS = np.round(np.geomspace(0.7, 2.8, 13), 2)


def benchmark_incidents(folder: Path) -> pd.DataFrame:
    """Score each group of series, and add a row of means.

    The best threshold is chosen with the labels, so its F1 is optimistic.
    """
    scorer = load_scorer(folder, "series.parquet", "windows.csv")
    scores: list[pd.Series] = []

    def monitor(history: pd.Series, later: pd.Series) -> pd.Series:
        table = str_core.Monitor(history).update(later)
        scores.append(table["score"])
        return table["is_anomaly"]

    def f1_at(threshold: float) -> pd.Series:
        stored = iter(scores)
        return scorer["live"](lambda *_: next(stored) > threshold, folder)["f1"]

    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", str_core.STRWarning)
        found = scorer["live"](monitor, folder)
    seconds = time.process_time() - began
    by_threshold = pd.DataFrame({threshold: f1_at(threshold) for threshold in THRESHOLDS})
    table = found[["windows", "caught", "false_events", "f1"]].assign(
        simple_rule_f1=scorer["live"](scorer["simple_rule"], folder)["f1"],
        best_threshold=by_threshold.idxmax(axis=1),
        best_f1=by_threshold.max(axis=1),
    )
    table.loc["mean"] = table[["f1", "simple_rule_f1", "best_f1"]].mean()
    table.attrs["cpu_seconds"] = seconds
    return table


@click.command("incidents")
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(folder: Path) -> None:
    """Score the live monitor, at its default settings, on labelled incidents.

    FOLDER holds series.parquet, windows.csv and the scorer score.py. That script is run, so name only a
    folder that you trust.
    """
    click.echo("Replaying each series.", err=True)
    table = benchmark_incidents(folder)
    counts = dict.fromkeys(("windows", "caught", "false_events"), "{:.0f}".format)
    click.echo(table.to_string(formatters=counts, float_format="{:.2f}".format, na_rep=""))
    click.echo(f"The monitor's replay took {table.attrs['cpu_seconds']:.0f} CPU seconds.")
