"""Time and memory of `strd run` on a fleet of monthly series."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from str_pipeline.bench.timed_runs import timed_run
from str_pipeline.outputs import read_output

MONTHS = 120


def benchmark_fleet(series: int, *, robust: bool | None = None, workers: int | None = None) -> dict[str, Any]:
    """A first run from a CSV file to the published report, and then a rerun with nothing changed."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        monthly_fleet(series).to_csv(folder / "fleet.csv", index=False)
        pipeline = {
            "name": "fleet",
            "source": {"path": "fleet.csv", "time": "ds", "value": "y", "id": "unique_id"},
            "model": {"robust": robust},
            "compute": {"workers": workers},
            "output": "out",
        }
        (file := folder / "fleet.yaml").write_text(yaml.safe_dump(pipeline))
        first = timed_run(file)
        failed = int(read_output(file, "status")["status"].ne("ok").sum())
        again = timed_run(file)
        refits = int(read_output(file, "status")["action"].isin(["tuned", "refitted"]).sum())
    return {
        "series": series,
        "robust": robust,
        "seconds": first.seconds,
        "peak_megabytes": first.peak_megabytes,
        "failed": failed,
        "rerun_seconds": again.seconds,
        "rerun_peak_megabytes": again.peak_megabytes,
        "rerun_refits": refits,
    }


def monthly_fleet(series: int) -> pd.DataFrame:
    """Wandering trends, yearly patterns and noise of differing strengths, with an outlier in 500 rows."""
    random = np.random.default_rng(0)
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
