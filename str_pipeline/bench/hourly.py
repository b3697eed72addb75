"""Measures what one more hour of data costs a pipeline with the incremental settings."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from str_pipeline.bench.timed_runs import timed_run
from str_pipeline.outputs import read_output

HOURS_PER_FILE = 30 * 24
START = pd.Timestamp("2015-01-01")


def benchmark_hourly(
    folder: Path, series: int, hours: int, runs: int, horizon: int = 0
) -> Iterator[dict[str, Any]]:
    """The cost of a first run on `hours` of history, and of `runs` more that each find one new hour.

    A `folder` that was used before carries on from its last hour. `horizon` is that of the forecast, or 0.
    """
    file, source = folder / "hourly.yaml", folder / "source"
    pipeline = {
        "name": "hourly",
        "source": {"path": "source/*.parquet", "time": "ds", "value": "y", "id": "unique_id"}
        | {"incremental": {"lookback": "2d"}},
        "forecast": {"horizon": horizon} if horizon else None,
        "output": {"path": "out", "layout": "incremental"},
    }
    source.mkdir(parents=True, exist_ok=True)
    file.write_text(yaml.safe_dump(pipeline))
    reached = max((int(part.stem) for part in source.glob("*.parquet")), default=0)
    for end in range(reached + 1, reached + runs + 1) if reached else range(hours, hours + runs + 1):
        for first in range(reached, end, HOURS_PER_FILE):
            reached = min(first + HOURS_PER_FILE, end)
            hourly_rows(series, first, reached).to_parquet(source / f"{reached}.parquet")
        cost = timed_run(file)
        yield {"hours": end, **asdict(cost), **read_output(file, "status")["action"].value_counts().to_dict()}


def hourly_rows(series: int, first: int, end: int) -> pd.DataFrame:
    """Daily and weekly patterns of differing strengths, a slow wave, noise, and an outlier in 2,000 rows."""
    hour, each = np.arange(first, end)[:, None], np.random.default_rng(0).uniform(size=(5, series))
    random = np.random.default_rng([1, first])
    daily = (5 + 15 * each[0]) * np.sin(2 * np.pi * (hour / 24 + each[1]))
    slow = 5 * np.sin(2 * np.pi * (hour / 5_000 + each[2])) - 10 * each[3] * (hour // 24 % 7 > 4)
    noise = (0.5 + 2 * each[4]) * (
        random.normal(size=daily.shape) + 10 * (random.random(daily.shape) < 0.0005)
    )
    return pd.DataFrame(
        {
            "unique_id": np.tile([f"series-{number:06}" for number in range(series)], end - first),
            "ds": (START + pd.to_timedelta(hour[:, 0], unit="h")).repeat(series),
            "y": (200 + daily + slow + noise).round(3).ravel(),
        }
    )
