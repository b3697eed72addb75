"""Hourly series in a Parquet file, read by two pipelines that differ only in the incremental settings."""

import numpy as np
import pandas as pd

from tests.pipeline.harness import Pipeline

COLUMNS = {"time": "ds", "value": "y", "id": "shop"}
# A model that needs no search, for tests that are not about fits.
PLAIN = {
    "model": {"terms": [{"kind": "trend", "tt": 1e3}, {"kind": "fourier", "cycle": "day", "harmonics": 1}]}
}
START = pd.Timestamp("2024-03-01")


def hourly_fleet(names=("a", "b"), hours=900, seed=0):
    """Longer fleets extend shorter ones."""
    hour, frames = np.arange(hours), []
    for name in names:
        noise = np.random.default_rng([seed, ord(name[-1])]).normal(size=hours)
        y = 100 + 10 * np.sin(2 * np.pi * hour / 24) - 6 * (hour // 24 % 7 > 4) + noise
        frames.append(pd.DataFrame({"shop": name, "ds": at(hour), "y": y.round(3)}))
    return pd.concat(frames, ignore_index=True)


def at(hour):
    return START + pd.to_timedelta(hour, unit="h")


def during(fleet, name, first, last=None):
    return (fleet["shop"] == name) & fleet["ds"].between(at(first), at(last or first))


class ParquetPipeline(Pipeline):
    def __init__(self, folder, data, *, incremental=True, source=(), **sections):
        given = {"path": "shops.parquet", **COLUMNS, **dict(source)}
        if incremental:
            given = {"incremental": {"lookback": "2d"}} | given
            sections.setdefault("output", {"path": "out", "layout": "incremental"})
        super().__init__(folder, data, source=given, **sections)

    def feed(self, data):
        data.sort_values("ds", kind="stable").to_parquet(self.folder / "shops.parquet", row_group_size=200)


class Twins:
    def __init__(self, folder, data, **sections):
        self.whole = ParquetPipeline(folder / "whole", data, incremental=False, **sections)
        self.incremental = ParquetPipeline(folder / "incremental", data, **sections)

    def run(self, data=None, **settings):
        """Runs both and requires the same rows, events and statuses. Gives the incremental one's actions."""
        for pipeline in (self.whole, self.incremental):
            if data is not None:
                pipeline.feed(data)
            pipeline.run(**settings)
        for table, columns in (
            ("components", ["unique_id", "ds", "y"]),
            ("anomalies", slice(None)),
            ("status", ["unique_id", "status", "open_events", "stale"]),
        ):
            pd.testing.assert_frame_equal(
                *(one.table(table)[columns] for one in (self.incremental, self.whole))
            )
        hashes = {
            one.store.manifest(one.store.latest())["data_hash"] for one in (self.incremental, self.whole)
        }
        assert len(hashes) == 1
        return self.incremental.actions()
