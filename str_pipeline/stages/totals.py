"""Makes the totals of a run's series. From there on each is a series like any other.

They are summed afresh in every run, from the kept rows too, so only the source's own rows are ever stored.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import AutoModel, InputError
from str_core.dimensions.hierarchy import Hierarchy
from str_core.dimensions.panel import Panel
from str_core.dimensions.restating import Restated, links_of, restated_totals
from str_core.dimensions.sums import Sums, add_up
from str_pipeline.reading import SeriesTable, join_keys
from str_pipeline.stages import stamps
from str_pipeline.stages.kept_rows.frames import as_frame, as_read
from str_pipeline.stages.kept_rows.keeper import count_to_settle
from str_pipeline.stages.long_tables import joined, model_data
from str_pipeline.stages.naming import some_of
from str_pipeline.stages.planning import Settled, hash_each_row, hash_rows, rows_between_refits
from str_pipeline.stages.run import Run
from str_pipeline.stages.source import watermarks
from str_pipeline.stages.source.reader import Batch
from str_pipeline.storage import formats
from str_pipeline.storage.rows import SETTLED, KeptRows

LINKS_FILE = "links.parquet"
RESTATED = "It is fitted and watched as if it had always held its present parts."


class Totals:
    """Collects the batches of a run.

    Attributes:
        plan: After `batch`, the `totals` of the run's plan.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._frames, self._excerpts = run, list[pd.DataFrame](), set[str]()
        self.plan: dict[str, dict[str, Any]] = {}

    def add(self, batch: Batch) -> None:
        if self._run.spec.totals and len(frame := batch.table.frame):
            data = model_data(frame, ["unique_id", *self._run.spec.columns])
            self._frames.append(data.astype({"unique_id": "category"}))
            self._excerpts |= batch.excerpts

    def batch(self, kept: KeptRows | None, unusable: Mapping[str, str]) -> Batch | None:
        """The totals' rows. One that holds an `unusable` series fails, since it would be too small."""
        run, spec = self._run, self._run.spec
        if not self._frames:
            return None
        frame = self._with_settled_rows(kept)
        codes, names = pd.factorize(frame["unique_id"])
        names = [*names, *sorted(unusable.keys() - set(names))]
        hierarchy = hierarchy_of(run, names)
        per = spec.source.per
        sums = add_up(
            hierarchy,
            codes,
            pd.Index(frame["ds"]),
            frame["y"].to_numpy(float),
            frame[per].to_numpy(float) if per in frame else None,
            {name: _cells(frame[name]) for name in frame if name not in ("unique_id", "ds", "y", per)},
            spec.build_model().timezone,
        )
        frames, failures, is_unusable = {}, {}, np.isin(names, list(unusable))
        restated, left = self._restated(frame, sums)
        for number, name in enumerate(names_of_totals(hierarchy)):
            own = hierarchy.parts_of(number)
            self.plan[name] = {"notes": [], "changes": {}, "parts": len(own), "left": left.get(name, [])}
            if is_unusable[own].any():
                broken = [names[part] for part in own[is_unusable[own]]]
                failures[name] = f"It holds series that cannot be used: {some_of(broken)}."
            elif (rows := _rows_of(sums, number, per)).empty:
                failures[name] = "Too many of its parts lack a value at every time."
            else:
                frames[name] = rows.assign(unique_id=name)
                notes = sums.notes(number)
                if found := restated.get(name):
                    columns = {"y": found.values} | ({} if found.per is None else {str(per): found.per})
                    frames[name] = frames[name].assign(
                        **{key: one[sums.span(number)] for key, one in columns.items()}
                    )
                    notes.append(RESTATED)
                self.plan[name] |= {"notes": notes, "changes": _changes(sums, number, names)}
        settled = {
            name: self._settled(name, rows) for name, rows in frames.items() if spec.source.incremental
        }
        return Batch(SeriesTable(joined([frame[:0], *frames.values()]), failures=failures), {}, 0, settled)

    def _restated(self, frame: pd.DataFrame, sums: Sums) -> tuple[dict[str, Restated], dict[str, list[str]]]:
        """The totals that a part has joined or left, and the parts that have left each.

        The way back to their real values is stored for later.
        """
        run, per = self._run, None if sums.per is None else self._run.spec.source.per
        if not sums.changes:
            return {}, {}
        keys = pd.DataFrame(map(run.dimensions_of, names := frame["unique_id"].unique()), names)
        rows = frame.assign(**{key: frame["unique_id"].map(keys[key]) for key in keys})
        given = run.spec.build_model()
        model = AutoModel(per=per, timezone=given.timezone, family=given.family)
        panel = Panel(rows, list(keys), run.spec.totals, "ds", "y", model)
        found, links, name_of = restated_totals(panel), [], names_of_totals(panel.hierarchy)
        for total, one in found.items():
            times, columns = links_of(panel, total, one)
            links.append(
                pa.table(
                    {"unique_id": [name_of[total]] * len(times), "at": stamps.positions(times)} | columns
                )
            )
        if links:
            run.store.folder.write(run.work(LINKS_FILE), formats.dump_parquet(pa.concat_tables(links)))
        left = {name_of[total]: [names[part] for part in panel.turnover[total].left] for total in found}
        return {name_of[total]: one for total, one in found.items()}, left

    def _with_settled_rows(self, kept: KeptRows | None) -> pd.DataFrame:
        frames, self._frames = self._frames, []
        if kept and self._excerpts:
            tables = (
                (name, table) for name in sorted(self._excerpts) for table in kept.rows(name, [SETTLED])
            )
            settled = as_read(as_frame(tables, kept.time_zone), self._run.spec)
            frames.append(settled.reindex(columns=frames[0].columns))
        return pd.concat(frames, ignore_index=True).astype({"unique_id": str})

    def _settled(self, name: str, rows: pd.DataFrame) -> Settled:
        """As for a series of the source, the line moves only when enough rows have come for a refit."""
        run, at = self._run, stamps.positions(rows["ds"])[: np.flatnonzero(rows["y"].notna())[-1] + 1]
        before = run.previous.all_summaries.get(name)
        count = count_to_settle(at, at[-1] - watermarks.lookback_of(run.spec))
        if before and before.settled_count and len(at) - before.fit_rows < rows_between_refits(name, len(at)):
            count = min(int(at.searchsorted(before.settled_until, side="right")), count)
        if not count:
            return Settled()
        hashes = hash_each_row(model_data(rows[:count], run.settings_of(name).model.columns))
        return Settled(count, hash_rows(hashes), float(at[count - 1]))


def read_links(run: Run) -> dict[str, pd.DataFrame]:
    """For each total that the run has restated, the columns of `links_of`, indexed by position."""
    if not run.store.folder.exists(run.work(LINKS_FILE)):
        return {}
    links = run.store.read_parquet(run.work(LINKS_FILE)).to_pandas().set_index("at")
    return {name: rows.drop(columns="unique_id") for name, rows in links.groupby("unique_id")}


def hierarchy_of(run: Run, parts: list[str]) -> Hierarchy:
    if not run.key_columns and len(parts) == 1:
        raise InputError("totals needs several series. Name their key columns in source.id.")
    keys = (tuple(run.dimensions_of(name).values()) for name in parts)
    return Hierarchy.of(run.key_columns or ["unique_id"], keys, run.spec.totals)


def names_of_totals(hierarchy: Hierarchy) -> list[str]:
    return [join_keys(list(map(str, key))) for key in hierarchy.totals]


def _cells(column: pd.Series) -> np.ndarray:
    return column.to_numpy(float if column.dtype.kind in "biuf" else object)


def _rows_of(sums: Sums, total: int, per: str | None) -> pd.DataFrame:
    columns = {"y": sums.values} | ({} if sums.per is None else {per: sums.per}) | sums.columns
    span = sums.span(total)
    return pd.DataFrame(
        {"ds": sums.times[span]} | {name: cells[total, span] for name, cells in columns.items()}
    )


def _changes(sums: Sums, total: int, names: list[str]) -> dict[str, float]:
    own, at = set(sums.hierarchy.parts_of(total).tolist()), stamps.positions(sums.times)
    return {names[change.part]: float(at[change.place]) for change in sums.changes if change.part in own}
