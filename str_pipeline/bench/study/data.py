"""A section's real series, from any file that the reader takes, and other tools' recorded scores on them."""

import re
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from str_core import InputError
from str_core.base.plain import suggestion
from str_core.data.cadence import infer_clock
from str_core.data.clock import Clock
from str_core.data.rows import Rows
from str_pipeline.bench.datasets import read_plain
from str_pipeline.bench.study.sections import Case, Location, Score, Task
from str_pipeline.reading import ReadOptions, in_pipeline_terms, join_keys, read_table
from str_pipeline.reading.options import Text, Texts
from str_pipeline.reading.table import split_keys

KEYS = ["group", "unique_id"]
MOST_SLOTS_A_ROW = 10


class Data(ReadOptions):
    path: Location
    """Any file that [the reader](reading-files.md) takes."""
    name: Text | None = None
    """The name of the file's group of series. By default the file's own."""
    group: Text | None = None
    """A column that splits the series into several groups."""
    only: Texts = ()
    """The groups to score. By default all."""
    series: Texts = ()
    """The series to score. By default all."""
    recorded: Location | None = None
    """A CSV or Parquet file of other tools' scores: `unique_id`, `method`, and the section's scores."""
    _series: dict[tuple[str, str], pd.DataFrame | str]
    """The rows of each series by its group and name, or the reason why the reader refused it."""
    _names: set[str]
    _keys: tuple[str, ...]
    _notes: list[str]

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str) else given

    @property
    def columns(self) -> list[str]:
        return [self.group] if self.group else []

    @model_validator(mode="after")
    def _read(self) -> Self:
        if self.per:
            raise InputError("A study scores plain series. Leave out `per`, and give a column of the rates.")
        try:
            table = read_table(self.path, self, extra_columns=self.columns)
        except InputError as error:
            raise InputError(_in_study_terms(str(error))) from error
        if absent := [name for name in self.columns if name not in table.frame]:
            raise InputError(
                f"{self.path} has no column {absent[0]!r}. {suggestion(absent[0], table.columns)}"
            )
        groups: dict[str, dict[str, Any]] = {}
        for name, rows in [*table.series(), *table.failures.items()]:
            group, keys = self.name or self.path.stem, split_keys(name, table.options.id)
            if self.group in keys:
                group, name = keys.pop(self.group), join_keys(list(keys.values())) or name
            elif self.group and not isinstance(rows, str):
                group = str(rows[self.group].iloc[0])
            groups.setdefault(group, {})[name] = rows
        self._names, self._keys = {name for group in groups.values() for name in group}, table.options.id
        for kind, names, known in (("group", self.only, groups), ("series", self.series, self._names)):
            if absent := [name for name in names if name not in known]:
                raise InputError(
                    f"{self.path} has no {kind} {absent[0]!r}. {suggestion(absent[0], sorted(known))}"
                )
        self._notes = [f"{self.path.name}: {_in_study_terms(text)}" for text in table.warnings]
        self._series = {
            (group, name): rows
            for group in self.only or groups
            for name, rows in groups[group].items()
            if name in (self.series or self._names)
        }
        return self


def _in_study_terms(message: str) -> str:
    """The reader names the command line's options, which here are keys."""
    return re.sub(r"(?<= )source\.(\w+)", r"`\1`", in_pipeline_terms(message))


class RealTask(Task):
    """A section whose cases come from files."""

    all_scores: ClassVar[list[Score]]
    data: tuple[Data, ...]

    def cases_of(self, data: Any, key: dict[str, Any], rows: pd.DataFrame) -> Iterator[Case]:
        raise NotImplementedError

    def cases(self, seed: int) -> Iterator[Case]:
        for data in self.data:
            for names, rows in data._series.items():
                key = dict(zip(KEYS, names, strict=True))
                try:
                    if isinstance(rows, str) or rows["y"].isna().all():
                        raise InputError(rows if isinstance(rows, str) else "It has no observed value.")
                    yield from self.cases_of(data, key, rows)
                except InputError as error:
                    yield Case(key, str(error))

    def scores(self, table: pd.DataFrame) -> list[Score]:
        return self.all_scores

    def names(self) -> dict[str, list[str]]:
        return super().names() | {"series": ["/".join(names) for data in self.data for names in data._series]}

    def group_names(self) -> list[str]:
        return list({group: None for data in self.data for group, _ in data._series})

    def notes(self) -> list[str]:
        return list({note: None for data in self.data for note in data._notes})

    def recorded_scores(self) -> pd.DataFrame:
        tables = [self._recorded(data) for data in self.data if data.recorded]
        return pd.concat(tables) if tables else pd.DataFrame(columns=[*KEYS, "method"])

    def _recorded(self, data: Any) -> pd.DataFrame:
        table = read_plain(data.recorded, ["unique_id", "method", self.all_scores[0].column])
        scores = [score.column for score in self.all_scores if score.column in table]
        names = pd.DataFrame(list(data._series), columns=KEYS)
        on = KEYS if data.group and "group" in table else ["unique_id"]
        table = names.merge(table[[*on, "method", *scores]].astype(dict.fromkeys(scores, float)), on=on)
        # Means over different series could not be compared.
        wanted = names.merge(table[["group", "method"]].drop_duplicates())
        counts = table.value_counts(list(wanted)).reindex(pd.MultiIndex.from_frame(wanted), fill_value=0)
        for (_, name, method), count in counts[counts != 1].items():
            raise InputError(f"{data.recorded} needs one row for {method!r} on {name!r}, but has {count}.")
        return table


def regular(rows: pd.DataFrame) -> tuple[pd.Series, Clock]:
    """The series up to its last value, with NaN for each absent row, so that methods can count steps."""
    y = rows.set_index("ds")["y"].iloc[: rows["y"].last_valid_index() + 1]
    clock = infer_clock(y.index, None)
    steps = Rows.at(y.index, clock, {}).open_steps
    slots = np.floor(steps - steps[0] + 0.5).astype(int)
    if (np.diff(slots) < 1).any() or slots[-1] > MOST_SLOTS_A_ROW * len(y):
        raise InputError("Its times are too irregular to count steps. Resample it to one row for each step.")
    if slots[-1] >= len(y):
        grid = y.index[:1].append(clock.following(y.index[:1], slots[-1]))
        y = y.set_axis(grid[slots]).reindex(grid)
    return y, clock
