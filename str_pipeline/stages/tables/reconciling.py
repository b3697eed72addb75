"""Makes the published forecasts and adjusted series of a run with totals add up.

The state keeps each series' own results, so that they stay valid when another series changes.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import AutoModel
from str_core.data.bounds import limits
from str_core.data.tables import Table
from str_core.data.transforms import Transform
from str_core.dimensions import coherent
from str_core.dimensions.columns import Member
from str_core.dimensions.hierarchy import Hierarchy, Key
from str_core.dimensions.panel import Panel
from str_core.dimensions.restating import as_it_was
from str_pipeline.report.revisions import revised
from str_pipeline.stages.run import Run
from str_pipeline.stages.series.outlook import Outlook
from str_pipeline.stages.stamps import positions, stamps_at
from str_pipeline.stages.totals import hierarchy_of, names_of_totals, read_links
from str_pipeline.storage import formats
from str_pipeline.storage.parts import PartReader
from str_pipeline.storage.records import COMPONENTS

NOT_NUMBERS = ("ds", "origin", "horizon")
PAGES_FILE = "pages.parquet"


class Results:
    """The series' tables as they are published. Without totals, that is as the state holds them."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def table(self, name: str, field: str) -> pa.Table | None:
        cell = self._run.state.cell(name, field)
        return formats.from_stream(cell) if cell else None

    def mark(self) -> list[object]:
        """What the published tables depend on, besides the cells of all the series."""
        return []

    def mark_of(self, names: Sequence[str], field: str) -> list[object]:
        """What a field of these series' components depends on, besides their own cells."""
        return []


class Reconciled(Results):
    def table(self, name: str, field: str) -> pa.Table | None:
        if field == "forecast":
            return self._forecasts.get(name)
        stored = super().table(name, field)
        if stored is None or (name, field) not in self._adjustments[1]:
            return stored
        found, rows = self._adjustments[0], self._adjustments[1][name, field]
        if not (found or name in self._real_totals):
            return stored
        table = self._real_totals[name].table.take(rows) if name in self._real_totals else _as_table(stored)
        adjustment = self._adjustment(name, field)
        return _as_arrow(adjustment.applied(table) if adjustment else table, stored)

    def mark(self) -> list[object]:
        return [self._run.spec.totals, self._run.plan["totals"], list(self._run.state.summaries)]

    def mark_of(self, names: Sequence[str], field: str) -> list[object]:
        found = hashlib.sha256()
        for name in names:
            if adjustment := self._adjustment(name, field):
                found.update(repr(adjustment.names).encode() + adjustment.steps.tobytes())
        return [found.hexdigest()]

    def write_pages(self) -> None:
        """Give each page the published numbers, so that the report's stage need not work them out again."""
        pages = {}
        for name, page in self._run.state.cells("page"):
            pieces = [_as_table(piece) for field in COMPONENTS if (piece := self.table(name, field))]
            forecast = _as_table(self._forecasts[name]).columns if name in self._forecasts else {}
            # The page of a restated total shows the values that its scores are of.
            components = {} if name in self._real_totals else Table.joined(pieces).columns
            pages[name] = revised(name, page, components, forecast)
        table = pa.table({"unique_id": list(pages), "page": pa.array(pages.values(), pa.large_binary())})
        self._run.store.folder.write(self._run.work(PAGES_FILE), formats.dump_parquet(table))

    @cached_property
    def _forecasts(self) -> dict[str, pa.Table]:
        """Each series' published forecast, with the stored columns. Those that have ended have none."""
        stored = {name: formats.from_stream(cell) for name, cell in self._run.state.cells("forecast")}
        ended, keys = self._ended(), self._keys
        tables = {name: _as_table(table) for name, table in stored.items() if keys[name] not in ended}
        if tables and self._run.spec.source.per:
            tables = self._with_denominators(tables, ended)
        # The stored interval is within the bounds, so it shows whether the data has ever been negative.
        members = {
            keys[name]: self._member(name, one, "forecast_lower", "forecast_upper")
            for name, one in tables.items()
        }
        if not members:
            return {}
        found = coherent.reconciled_forecasts(self._hierarchy, members, ended)
        return {
            name: _as_arrow(coherent.moved_forecast(members[keys[name]], found[keys[name]]), stored[name])
            for name in tables
        }

    @cached_property
    def _parts(self) -> list[str]:
        return [name for name in self._run.state.summaries if name not in self._run.plan["totals"]]

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        return hierarchy_of(self._run, self._parts)

    @cached_property
    def _keys(self) -> dict[str, Key]:
        hierarchy = self._hierarchy
        names = [*names_of_totals(hierarchy), *self._parts]
        return dict(zip(names, [*hierarchy.totals, *hierarchy.parts], strict=True))

    def _ended(self) -> set[Key]:
        """A part has ended if its totals last changed for it after its last value."""
        plans, records = self._run.plan["totals"].values(), self._run.state.summaries
        changes = {name: at for plan in plans for name, at in plan["changes"].items()}
        lasts = {name: one.last_value for name, one in records.items() if one.last_value is not None}
        flags = [changes.get(name, -np.inf) > lasts.get(name, np.inf) for name in self._parts]
        return coherent.ended_series(self._hierarchy, np.array(flags))

    def _member(self, name: str, table: Table, *shown: str) -> Member:
        """The range of the columns `shown` gives the series' automatic bounds."""
        model, transform, per = self._run.settings_of(name).model, Transform(), table.columns.get("per")
        if model.transform is not None:
            transform = Transform(*Outlook.load(self._run.state.cell(name, "outlook")).transform)
        cells = np.concatenate([table.columns[one] for one in shown])
        cells = transform.inverse(cells) if "y" in shown else cells
        low, high = limits(model.bounds, cells)
        is_share = per is not None and model.bounds == "auto" and low == 0 and not (cells > 1).any()
        return Member(table, transform, (low, 1.0 if is_share else high), per)

    def _with_denominators(self, forecasts: dict[str, Table], ended: set[Key]) -> dict[str, Table]:
        """Give each part its usual denominators, and each total their sum."""
        state, hierarchy = self._run.state, self._hierarchy
        past = pd.concat(
            formats.from_stream(cell).select(["ds", "per"]).to_pandas().assign(part=number)
            for number, name in enumerate(self._parts)
            for field in COMPONENTS
            if (cell := state.cell(name, field))
        )
        model = AutoModel(per="per", timezone=self._run.settings_of(self._parts[0]).model.timezone)
        panel = Panel(past.assign(y=past["per"]), ["part"], [[]], "ds", "y", model)
        at = np.unique(np.concatenate([table.rows for table in forecasts.values()]))
        per = np.zeros((len(self._parts), len(at)))
        per[past["part"].unique()] = np.nan_to_num(panel.usual_denominators(stamps_at(at, panel.stamps)))
        per[[key in ended for key in hierarchy.parts]] = 0.0
        of_series = dict(zip(self._keys, np.vstack([hierarchy.sums @ per, per]), strict=True))
        return {
            name: Table(table.rows, table.columns | {"per": of_series[name][at.searchsorted(table.rows)]})
            for name, table in forecasts.items()
        }

    @cached_property
    def _adjustments(self) -> tuple[dict[Key, coherent.Adjustment], dict[tuple[str, str], slice]]:
        """Those of whole series, and the rows of each of their stored pieces."""
        pieces: dict[tuple[str, str], slice] = {}

        def members() -> Iterator[tuple[Key, Member]]:
            for name in self._run.state.places(COMPONENTS[0]):
                member, rows = self._stored(name)
                pieces.update({(name, field): own for field, own in rows.items()})
                yield self._keys[name], self._real_totals.get(name, member)

        return coherent.adjustments(self._hierarchy, members()), pieces

    def _stored(self, name: str) -> tuple[Member, dict[str, slice]]:
        """A series' components, and the rows of each of their pieces."""
        tables, rows, start = [], {}, 0
        for field in COMPONENTS:
            if cell := self._run.state.cell(name, field):
                tables.append(_as_table(formats.from_stream(cell)))
                rows[field] = slice(start, start := start + len(tables[-1].rows))
        return self._member(name, Table.joined(tables), "y"), rows

    @cached_property
    def _real_totals(self) -> dict[str, Member]:
        """The components of the totals whose history was restated for their fit."""
        found, fitted = {}, self._run.state.places(COMPONENTS[0])
        for name, links in read_links(self._run).items():
            if name in fitted:
                own, left = self._stored(name)[0], self._run.plan["totals"][name]["left"]
                parts = [self._stored(part)[0] for part in left if part in fitted]
                columns = {key: cells.to_numpy() for key, cells in links.reindex(own.table.rows).items()}
                found[name] = real = as_it_was(own, Table(own.table.rows, columns), parts)
                real.table.columns.update({} if real.per is None else {"per": real.per})
        return found

    def _adjustment(self, name: str, field: str) -> coherent.Adjustment | None:
        found, pieces = self._adjustments
        if not found or (name, field) not in pieces:
            return None
        whole = found[self._keys[name]]
        return whole._replace(steps=whole.steps[:, pieces[name, field]])


def published_pages(run: Run) -> Iterable[tuple[str, bytes]]:
    if not run.plan["totals"]:
        return run.state.cells("page")
    return PartReader(run.store).cells(run.work(PAGES_FILE), "page").items()


def _as_table(stored: pa.Table) -> Table:
    columns = {name: stored[name].to_numpy() for name in stored.column_names if name not in NOT_NUMBERS}
    return Table(pd.Index(positions(stored["ds"].to_numpy())), columns)


def _as_arrow(table: Table, stored: pa.Table) -> pa.Table:
    cells = {name: pa.array(column, from_pandas=True) for name, column in table.columns.items()}
    others = {name: stored[name] for name in NOT_NUMBERS if name in stored.column_names}
    return pa.table({"ds": stored["ds"]} | cells | others)
