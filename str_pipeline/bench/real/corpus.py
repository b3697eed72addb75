"""A folder of real series for `strd bench real`, perhaps with other tools' scores on them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from str_core import InputError
from str_core.base.plain import suggestion
from str_pipeline.bench import x13
from str_pipeline.bench.datasets import read_plain
from str_pipeline.bench.study.adjustment import Adjuster
from str_pipeline.bench.study.forecasting import Forecaster


class Part(NamedTuple):
    section: str
    series_file: str
    peers_file: str


FORECASTS = Part("forecasting", "forecast_series.parquet", "forecast_peers.csv")
ADJUSTMENTS = Part("adjustment", "official_series.parquet", "adjustment_peers.csv")
PARTS = (FORECASTS, ADJUSTMENTS)


class Corpus(NamedTuple):
    folder: Path
    groups: Sequence[str] = ()

    def series(self, part: Part) -> pd.DataFrame:
        """A long table of the chosen groups. It is empty if the file is absent."""
        path, columns = self.folder / part.series_file, ["group", "unique_id", "ds", "y"]
        table = read_plain(path, columns) if path.exists() else pd.DataFrame(columns=columns)
        names = table.loc[table["group"].isin(self.groups or table["group"]), columns[:2]].drop_duplicates()
        return names.merge(table.sort_values("ds", kind="stable"))

    def _some(self, part: Part, count: int | None) -> list[str]:
        """`count` series of each group, spread evenly over the file. No names stand for all."""
        if not count:
            return []
        groups = self.series(part).groupby("group")["unique_id"].unique()
        shares = [(names, np.arange(len(names)) * count // len(names)) for names in groups]
        return [name for names, share in shares for name in names[np.unique(share, return_index=True)[1]]]

    def sections(self, per_group: int | None, methods: list[str], adjusters: list[str]) -> dict[str, Any]:
        """The user's own `methods` are forecasters, unless there is nothing to forecast."""
        groups = {part: list(Corpus(self.folder).series(part)["group"].unique()) for part in PARTS}
        if not (known := groups[FORECASTS] + groups[ADJUSTMENTS]):
            raise InputError(
                f"{self.folder} has no {FORECASTS.series_file} and no {ADJUSTMENTS.series_file}."
            )
        if absent := [group for group in self.groups if group not in known]:
            raise InputError(f"{self.folder} has no group {absent[0]!r}. {suggestion(absent[0], known)}")
        chosen = {part: [name for name in groups[part] if name in (self.groups or known)] for part in PARTS}
        forecasters = [
            name for name in methods if name in Forecaster.built_in or name not in Adjuster.built_in
        ]
        adjusters = [
            name for name in methods if name in Adjuster.built_in or not chosen[FORECASTS]
        ] + adjusters
        names = {FORECASTS: forecasters, ADJUSTMENTS: adjusters + ["x13"] * bool(x13.find_program())}
        return {
            part.section: self._section(
                part, {"only": only, "series": self._some(part, per_group)}, ["str", *names[part]]
            )
            for part, only in chosen.items()
            if only
        }

    def _section(self, part: Part, data: dict[str, Any], names: list[str]) -> dict[str, Any]:
        data |= {"path": self.folder / part.series_file, "id": ["group", "unique_id"], "group": "group"}
        data |= {"time": "ds", "value": "y"} | (
            {"horizon": "horizon", "counts": "counts"} if part == FORECASTS else {}
        )
        recorded = []
        if (peers := self.folder / part.peers_file).exists():
            table, data["recorded"] = read_plain(peers, ["group", "method"]), peers
            recorded = list(table.loc[table["group"].isin(data["only"]), "method"])
        keys = {name: f"{name}_installed" if name in ("x13", *recorded) else None for name in names}
        baseline = "x13" if "x13" in recorded else keys.get("x13")
        methods = [{"use": name, "name": key} for name, key in keys.items()]
        return {"data": data, "methods": methods, "baseline": baseline}
