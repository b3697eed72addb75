"""A folder of real series and of other tools' scores on them, read and checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from str_core import InputError
from str_core.base.plain import suggestion
from str_pipeline.bench.real.scores import ADJUSTMENT_SCORES, FORECAST_SCORES

KEYS = ["group", "unique_id"]


class Part(NamedTuple):
    """The files of one half of the benchmark."""

    series_file: str
    further_columns: tuple[str, ...]
    peers_file: str
    scores: tuple[str, ...]


FORECASTS = Part("forecast_series.parquet", ("horizon",), "forecast_peers.csv", FORECAST_SCORES)
ADJUSTMENTS = Part("official_series.parquet", (), "adjustment_peers.csv", ADJUSTMENT_SCORES)


@dataclass(frozen=True)
class Corpus:
    """A folder of series. If `groups` are given only those are used, each with at most `per_group` series."""

    folder: Path
    groups: Sequence[str] = ()
    per_group: int | None = None

    def check(self) -> None:
        """Raises InputError for anything that would otherwise stop the benchmark midway."""
        known = [
            *self._all_series(FORECASTS)["group"].unique(),
            *self._all_series(ADJUSTMENTS)["group"].unique(),
        ]
        if not known:
            raise InputError(
                f"{self.folder} has no series. It needs {FORECASTS.series_file}, {ADJUSTMENTS.series_file} "
                "or both."
            )
        for group in self.groups:
            if group not in known:
                raise InputError(f"{self.folder} has no group {group!r}. {suggestion(group, known)}")
        if self.per_group is not None and self.per_group < 1:
            raise InputError(f"Each group needs at least one series, not {self.per_group}.")
        for part in (FORECASTS, ADJUSTMENTS):
            self.peers(part)

    def series(self, part: Part) -> pd.DataFrame:
        """A long table of the chosen series, each in order of time. It is empty if the file is absent."""
        table = self._all_series(part)
        names = table[KEYS].drop_duplicates()
        names = names[names["group"].isin(self.groups)] if self.groups else names
        if self.per_group is not None:
            grouped = names.groupby("group")["group"]
            share = np.floor(grouped.cumcount() * self.per_group / grouped.transform("size"))
            names = names[~names.assign(share=share).duplicated(["group", "share"])]
        return names.merge(table.sort_values("ds", kind="stable"), on=KEYS)

    def peers(self, part: Part) -> pd.DataFrame:
        """The recorded scores on the chosen series: a row for each method on each."""
        names, columns = self.series(part)[KEYS].drop_duplicates(), [*KEYS, "method", *part.scores]
        if names.empty:
            return pd.DataFrame(columns=columns)
        path = self.folder / part.peers_file
        table = _read(path, columns, dict.fromkeys(part.scores, float)).merge(names, on=KEYS)
        if table.duplicated([*KEYS, "method"]).any():
            raise InputError(f"{path} has several rows for one method on one series. Keep one of each.")
        # Means over different series could not be compared.
        wanted = names.merge(table[["group", "method"]].drop_duplicates(), how="left")
        lacking = wanted.merge(table, how="left", on=[*KEYS, "method"], indicator=True).query(
            "_merge != 'both'"
        )
        if len(lacking):
            name, method = lacking.iloc[0][["unique_id", "method"]]
            raise InputError(
                f"{path} has no row for {'any method' if pd.isna(method) else repr(method)} on {name!r}. "
                "A group needs at least one peer, and each of its peers needs a row for each of its series."
            )
        return table

    def _all_series(self, part: Part) -> pd.DataFrame:
        path, columns = self.folder / part.series_file, [*KEYS, "ds", "y", *part.further_columns]
        if not path.exists():
            return pd.DataFrame(columns=columns)
        return _read(path, columns, {"y": float} | dict.fromkeys(part.further_columns, int))


def _read(path: Path, columns: list[str], types: dict[str, type]) -> pd.DataFrame:
    remedy = f"It should have the columns {', '.join(columns)}."
    try:
        table = (
            pd.read_csv(path, dtype=dict.fromkeys(KEYS, str))
            if path.suffix == ".csv"
            else pd.read_parquet(path)
        )
        if absent := [name for name in columns if name not in table]:
            raise ValueError(f"it has no column {absent[0]!r}")
        if table[KEYS].isna().any(axis=None):
            raise ValueError("a row has no group or no unique_id")
        return table[columns].astype(dict.fromkeys(KEYS, str) | types)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {str(error).splitlines()[0].rstrip('.')}. {remedy}") from error
