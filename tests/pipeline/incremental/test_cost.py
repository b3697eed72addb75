"""What a run reads and writes. Times are in the hourly benchmark."""

import duckdb
import pandas as pd
import pyarrow.parquet as pq
import pytest
import sqlalchemy

from str_core import InputError
from str_pipeline.outputs import read_output
from str_pipeline.storage.folder import LocalFolder
from str_pipeline.storage.published import listing
from str_pipeline.storage.sql_output import mirror_latest
from tests.pipeline.harness import REPOSITORY, daily_fleet
from tests.pipeline.incremental.feeds import COLUMNS, ParquetPipeline, at, during, hourly_fleet

pytestmark = pytest.mark.slow

QUICK = {"model": {"robust": False}}


@pytest.fixture
def written(monkeypatch):
    """The size of each file that is written, as they come. A hard link is none."""
    sizes, replacing = [], LocalFolder._replacing

    class Measured:
        def __init__(self, folder, name):
            self.inner = replacing(folder, name)

        def __enter__(self):
            self.draft = self.inner.__enter__()
            return self.draft

        def __exit__(self, *error):
            found = self.draft.lstat()
            sizes.append(found.st_size if found.st_nlink == 1 else 0)
            return self.inner.__exit__(*error)

    monkeypatch.setattr(LocalFolder, "_replacing", lambda folder, name: Measured(folder, name))
    return sizes


def test_ten_times_the_history_writes_about_the_same(tmp_path, written):
    sizes = {}
    for hours in (1_400, 14_000):
        pipeline = ParquetPipeline(tmp_path / str(hours), hourly_fleet(["a"], hours), **QUICK)
        pipeline.run()
        pipeline.feed(hourly_fleet(["a"], hours + 1))
        written.clear()
        assert pipeline.run()["rows"] == hours + 1
        sizes[hours] = sum(written)
    assert sizes[14_000] < 1.2 * sizes[1_400]


@pytest.mark.parametrize("incremental", [False, True])
def test_a_run_with_nothing_new_writes_no_table_or_page_again(tmp_path, written, incremental):
    pipeline = ParquetPipeline(
        tmp_path, hourly_fleet(hours=4_000), incremental=incremental, forecast={"horizon": 3}, **QUICK
    )
    pipeline.run()
    first, before = sum(written), pipeline.table("components")
    written.clear()
    assert pipeline.run()["actions"] == {"reused": 2}
    assert sum(written) < 100_000 < first / 20
    pd.testing.assert_frame_equal(pipeline.table("components"), before)


def test_older_rows_are_not_read_until_asked_for(tmp_path):
    fleet = hourly_fleet()
    pipeline = ParquetPipeline(tmp_path, fleet, **QUICK)
    pipeline.run()
    file = tmp_path / "shops.parquet"
    offset = pq.ParquetFile(file).metadata.row_group(2).column(2).data_page_offset
    content = file.read_bytes()
    file.write_bytes(content[:offset] + bytes(40) + content[offset + 40 :])
    assert pipeline.run()["actions"] == {"reused": 2}
    with pytest.raises(InputError, match="damaged"):
        pipeline.run(reread=True)

    pipeline.feed(fleet.assign(y=fleet["y"] + 40 * during(fleet, "b", 100)))
    assert pipeline.run()["actions"] == {"reused": 2}
    pipeline.run(reread=True)
    assert pipeline.actions() == {"a": "reused", "b": "refitted"}
    assert at(100) in set(pipeline.table("anomalies")["start"])


def test_a_source_may_drop_what_was_read(tmp_path):
    fleet = hourly_fleet(hours=904)
    pipeline = ParquetPipeline(tmp_path, fleet[fleet["ds"] < at(900)], **QUICK)
    pipeline.run()
    pipeline.feed(fleet[fleet["ds"] >= at(900)])
    pipeline.run(retune=True)
    assert list(pipeline.table("components")["y"]) == list(fleet["y"])


@pytest.mark.parametrize("zone", [None, "Asia/Kolkata"])
def test_sql_is_asked_for_new_rows_and_given_only_changes(tmp_path, database, zone):
    fleet = hourly_fleet(hours=903)
    sql = {"url": "${DB}", "query": "SELECT * FROM sales -- all of them"}
    source = {"path": None, "sql": sql, "timezone": zone}
    output = {"path": "out", "layout": "incremental", "sql": {"url": "${DB}"}}
    pipeline = ParquetPipeline(tmp_path, fleet, source=source, output=output, **QUICK)
    statements = []

    def note(connection, cursor, statement, parameters, *_):
        statements.append((statement, parameters))

    def run(rows):
        with database.begin() as connection:
            connection.exec_driver_sql("DROP TABLE IF EXISTS sales")
        rows.to_sql("sales", database, index=False, dtype={"y": sqlalchemy.Double()})
        sqlalchemy.event.listen(sqlalchemy.Engine, "before_cursor_execute", note)
        try:
            pipeline.run()
            mirror_latest(pipeline.spec, pipeline.store)
        finally:
            sqlalchemy.event.remove(sqlalchemy.Engine, "before_cursor_execute", note)

    run(fleet[fleet["ds"] < at(900)])
    run(fleet[fleet["ds"] < at(902)])
    with database.begin() as connection:
        connection.exec_driver_sql("ALTER TABLE shops_components ADD seen INTEGER")
        connection.exec_driver_sql("UPDATE shops_components SET seen = 1")
    statements.clear()
    run(fleet.assign(y=fleet["y"] + during(fleet, "a", 901)))
    assert "WHERE ds >= " in statements[0][0] and "2024" in str(statements[0][1])
    with database.connect() as connection:
        rows = connection.exec_driver_sql(
            "SELECT y, trend, seen FROM shops_components ORDER BY shop, ds"
        ).all()
    assert [row[:2] for row in rows] == list(
        pipeline.table("components")[["y", "trend"]].itertuples(index=False)
    )
    assert [number for number, row in enumerate(rows) if row[2] is None] == [901, 902, 1805]


def test_parts_are_merged_and_removed_and_duckdb_reads_them_as_the_manual_says(tmp_path, monkeypatch):
    monkeypatch.setattr("str_pipeline.storage.parts.MOST_SMALL_PARTS", 2)
    monkeypatch.setattr("str_pipeline.stages.tables.past_forecasts.PARTS_PER_MERGE", 3)
    fleet, names = daily_fleet(list("abcdef"), 31), "abcdef"
    settings = {
        "output": {"path": "out", "layout": "incremental"},
        "retention": {"runs": 1},
        "forecast": {"horizon": 2},
    }
    pipeline = ParquetPipeline(tmp_path, fleet, incremental=False, **settings, **QUICK)
    for grown in range(7):
        pipeline.feed(rows := fleet[(fleet["ds"] < "2024-01-31") | fleet["shop"].isin(list(names[:grown]))])
        pipeline.run()
        assert list(read_output(pipeline.file, "components", columns=["y"])["y"]) == list(rows["y"])
        tables = [
            listing(pipeline.store, pipeline.store.latest(), name)
            for name in ("components", "forecast_history")
        ]
        assert {f"parts/{file.name}" for file in (pipeline.out / "parts").iterdir()} == {
            file.path for table in tables for file in table.files
        }
        assert len(tables[0].files) <= 3
    assert [file.rows for file in tables[1].files] == [16, 6, 2]
    assert len(read_output(pipeline.file, "components", filters=[("shop", "==", "c")])) == 31

    manual = (REPOSITORY / "docs/pipeline-outputs.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    found = (
        duckdb.connect()
        .sql(manual.partition("```sql\n")[2].partition("```")[0].replace("demand", "shops"))
        .df()
    )
    assert sorted(found["trend"]) == sorted(pipeline.table("components")["trend"])


def test_the_settings_can_be_turned_on_and_off(tmp_path):
    fleet = hourly_fleet(hours=904)
    for hours, incremental in enumerate([False, True, True, False], 901):
        pipeline = ParquetPipeline(tmp_path, fleet[fleet["ds"] < at(hours)], incremental=incremental, **QUICK)
        assert pipeline.run()["failed"] == 0 and len(pipeline.table("components")) == 2 * hours
        assert (pipeline.out / "latest/components.parquet").exists() != incremental


def test_plain_numbers_have_no_lookback(pipeline):
    pipeline.feed(daily_fleet().assign(ds=[*range(140)] * 2))
    pipeline.configure(source={"path": "shops.csv", **COLUMNS, "incremental": {"lookback": "2d"}})
    with pytest.raises(InputError, match=r"source\.incremental needs dates"):
        pipeline.run()


def test_a_source_that_was_cut_short_is_refused_with_the_time_that_was_asked_for(tmp_path):
    pipeline = ParquetPipeline(tmp_path, hourly_fleet(), **QUICK)
    pipeline.run()
    pipeline.feed(hourly_fleet(hours=300))
    with pytest.raises(InputError, match=r"no usable rows from 2024-0.* cut short.*--reread"):
        pipeline.run()
