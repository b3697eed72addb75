"""Time and memory of `strd run` on a fleet of monthly series."""

import json
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path

import click
import numpy as np
import pandas as pd
import yaml

from str_pipeline.bench.timed_runs import timed_run

MONTHS = 120


@dataclass(frozen=True)
class FleetResult:
    """Times include starting Python. Memory is the largest sum of resident sizes in the process tree."""

    series: int
    robust: bool | None
    seconds: float
    peak_megabytes: float
    failed: int
    rerun_seconds: float
    rerun_peak_megabytes: float
    rerun_refits: int


def benchmark_fleet(
    series: int = 10_000, *, robust: bool | None = None, workers: int | None = None, seed: int = 0
) -> FleetResult:
    """A first run from a CSV file to the published report, and then a rerun with nothing changed."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        monthly_fleet(series, seed).to_csv(folder / "fleet.csv", index=False)
        pipeline = {
            "name": "fleet",
            "source": {"path": "fleet.csv", "time": "ds", "value": "y", "id": "unique_id"},
            "model": {"robust": robust},
            "compute": {"workers": workers},
            "output": "out",
        }
        (folder / "fleet.yaml").write_text(yaml.safe_dump(pipeline))
        seconds, peak, first = _measured_run(folder)
        rerun_seconds, rerun_peak, second = _measured_run(folder)
    failed = int((first["status"] != "ok").sum())
    refits = int(second["action"].isin(["tuned", "refitted"]).sum())
    return FleetResult(series, robust, seconds, peak, failed, rerun_seconds, rerun_peak, refits)


def monthly_fleet(series: int, seed: int = 0) -> pd.DataFrame:
    """Wandering trends, yearly patterns and noise of differing strengths, with an outlier in 500 rows."""
    random = np.random.default_rng(seed)
    shape, each = (series, MONTHS), (series, 1)
    trend = (random.normal(size=shape).cumsum(axis=1) * random.uniform(0, 0.05, each)).cumsum(axis=1)
    angle = 2 * np.pi * np.arange(MONTHS) / 12
    season = sum(
        random.uniform(0, 8 / k, each) * np.sin(k * angle + random.uniform(0, 7, each)) for k in (1, 2)
    )
    noise = random.uniform(0.5, 3, each) * (random.normal(size=shape) + 10 * (random.random(shape) < 0.002))
    return pd.DataFrame(
        {
            "unique_id": np.repeat([f"series-{number:06}" for number in range(series)], MONTHS),
            "ds": np.tile(pd.date_range("2010-01-01", periods=MONTHS, freq="MS"), series),
            "y": (200 + trend + season + noise).round(3).ravel(),
        }
    )


def _measured_run(folder: Path) -> tuple[float, float, pd.DataFrame]:
    cost = timed_run(folder / "fleet.yaml")
    return cost.seconds, cost.peak_megabytes, pd.read_parquet(folder / "out/fleet/latest/status.parquet")


@click.command()
@click.option("--series", default=10_000, show_default=True, type=click.IntRange(1))
@click.option("--robust/--no-robust", default=None, help="Robust or plain fits instead of the default ones.")
@click.option("--workers", type=click.IntRange(1), help="By default one for each core.")
def main(series: int, robust: bool | None, workers: int | None) -> None:
    """Measure a pipeline on monthly series of 120 points, and print the figures as JSON."""
    click.echo(json.dumps(asdict(benchmark_fleet(series, robust=robust, workers=workers)), indent=1))
