"""Files, object storage and databases, as sources and as outputs."""

import http.server
import threading
from pathlib import Path

import fsspec
import pandas as pd
import pyarrow as pa
import pytest
import sqlalchemy
from fsspec.implementations.memory import MemoryFileSystem

from str_core import InputError
from str_pipeline.connectors.database import DatabaseError
from str_pipeline.connectors.sources import read_source, source_version
from str_pipeline.outputs import read_output
from str_pipeline.storage.sql_output import mirror_latest
from tests.pipeline.harness import daily_fleet, plant

COLUMNS = {"time": "ds", "value": "y", "id": "shop"}


def assert_reads_the_fleet(spec):
    frame, fleet = read_source(spec).batches[0].frame, daily_fleet()
    assert frame[["shop", "ds", "y"]].to_numpy().tolist() == fleet.to_numpy().tolist()


def test_a_glob_reads_every_file_but_not_the_pipelines_own(pipeline):
    pipeline.configure(source={"path": "**/*.parquet", **COLUMNS})
    with pytest.raises(InputError, match=r"no file matches '\*\*/\*.parquet' in "):
        read_source(pipeline.spec)
    versions = []
    for name, rows in daily_fleet().groupby("shop"):
        (pipeline.folder / name).mkdir()
        rows.to_parquet(pipeline.folder / name / "part.parquet")
        versions.append(source_version(pipeline.spec))
    pipeline.run()
    assert versions[0] != versions[1] == source_version(pipeline.spec)
    assert_reads_the_fleet(pipeline.spec)


def test_the_readers_advice_names_keys_of_the_file(pipeline):
    pipeline.configure(source={"path": "shops.csv", "time": "ds", "value": "y"})
    with pytest.raises(InputError, match=r"source\.id"):
        read_source(pipeline.spec)


@pytest.mark.slow
def test_object_storage_as_source_and_output(pipeline, s3):
    system, options = s3
    for name, rows in daily_fleet().groupby("shop"):
        system.pipe(f"lake/in/{name}.csv", rows.to_csv(index=False).encode())
    pipeline.configure(
        source={"path": "s3://lake/in/*.csv", "storage_options": options, **COLUMNS},
        output={"path": "s3://lake/out", "storage_options": options},
        retention={"runs": 1},
    )
    assert_reads_the_fleet(pipeline.spec)
    version = source_version(pipeline.spec)
    pipeline.run()
    system.pipe("lake/in/a.csv", daily_fleet(["a"], 141).to_csv(index=False).encode())
    assert source_version(pipeline.spec) != version
    run_id = pipeline.run()["run_id"]

    assert pipeline.actions() == {"a": "refitted", "b": "reused"}
    assert system.cat("lake/out/shops/latest") == f"runs/{run_id}\n".encode()
    assert len(read_output(pipeline.file, "components")) == 281
    stored = system.find("lake/out/shops")
    assert f"lake/out/shops/runs/{run_id}/report/index.html" in stored
    assert not any("/work/" in name for name in stored)
    assert [Path(name).name for name in stored if run_id not in name and "/parts/" not in name] == [
        "alerts.json",
        "latest",
    ]
    assert not any(b"dummy-" in system.cat(name) for name in stored)

    pipeline.configure(output={"path": "s3://mistyped/out", "storage_options": options})
    with pytest.raises(OSError, match="bucket"):
        pipeline.run()
    assert system.ls("") == ["lake"]


def execute(database, statement):
    with database.begin() as connection:
        connection.exec_driver_sql(statement)


def test_a_query_as_source(pipeline, database):
    daily_fleet().to_sql("sales", database, index=False, dtype={"y": sqlalchemy.Numeric(9, 3)})
    query = "SELECT * FROM sales WHERE shop NOT LIKE '%x :y%'"
    pipeline.configure(source={"sql": {"url": "${DB}", "query": query}, **COLUMNS})
    assert_reads_the_fleet(pipeline.spec)
    version = source_version(pipeline.spec)
    execute(database, "UPDATE sales SET y = y WHERE shop = 'a'")
    assert source_version(pipeline.spec) == version
    execute(database, "UPDATE sales SET y = y + 1 WHERE shop = 'a'")
    assert source_version(pipeline.spec) != version
    execute(database, "DELETE FROM sales")
    with pytest.raises(InputError, match="no rows"):
        read_source(pipeline.spec)
    execute(database, "DROP TABLE sales")
    with pytest.raises(DatabaseError, match="sales"):
        read_source(pipeline.spec)


def test_sql_tables_mirror_the_latest_run_or_stay_as_they_were(pipeline, database):
    hostile = 'shop"; DROP TABLE x; %s :y'
    fleet = plant(daily_fleet(["a", "it's"]), "a", "2024-03-01", 30).assign(price=lambda f: f.index % 5)
    fleet.loc[3, "y"] = None
    pipeline.feed(fleet.rename(columns={"shop": hostile}))
    pipeline.configure(source=pipeline.plain["source"] | {"id": hostile}, forecast={"horizon": 2})
    pipeline.configure(output={"path": "out", "sql": {"url": "${DB}"}})

    def stored(name):
        return pd.read_sql(f"SELECT * FROM shops_{name}", database, parse_dates=["ds"])

    for _ in range(2):
        pipeline.run()
        mirror_latest(pipeline.spec, pipeline.store)
    pd.testing.assert_frame_equal(stored("components"), pipeline.table("components"), check_dtype=False)
    assert list(stored("anomalies")["event_id"]) == list(pipeline.table("anomalies")["event_id"]) != []

    execute(database, "CREATE VIEW dashboard AS SELECT ds, trend FROM shops_components")
    pipeline.configure(model={"covariates": ["price"]}, forecast=None)
    run_id, before = pipeline.run()["run_id"], stored("components")
    execute(database, "DROP TABLE shops_status")
    execute(database, "CREATE TABLE shops_status (action TEXT CHECK (action = 'never'))")
    with pytest.raises(DatabaseError):
        mirror_latest(pipeline.spec, pipeline.store)
    pd.testing.assert_frame_equal(stored("components"), before)

    execute(database, "DROP TABLE shops_status")
    mirror_latest(pipeline.spec, pipeline.store)
    assert (
        stored("components")["effect_price"].count()
        == len(pd.read_sql("SELECT * FROM dashboard", database))
        == 280
    )
    assert stored("forecasts").empty and list(stored("run")["run_id"]) == [run_id]


@pytest.mark.parametrize("kind", ["NUMERIC(18, 0)", "BIGINT"])
def test_long_numeric_keys_stay_apart(pipeline, database, kind, monkeypatch):
    monkeypatch.setattr("str_pipeline.connectors.queries.ROWS_PER_FETCH", 25)
    meters = ["7", "900719925474099301", "900719925474099302", "900719925474099303", "NULL"]
    execute(database, f"CREATE TABLE readings (shop {kind}, ds DATE, y NUMERIC(9, 3))")
    rows = [f"({meter}, '2024-01-{day:02}', {day}.125)" for meter in meters for day in range(1, 29)]
    execute(database, f"INSERT INTO readings VALUES {', '.join(rows)}")
    pipeline.configure(source={"sql": {"url": "${DB}", "query": "SELECT * FROM readings"}, **COLUMNS})
    frame = read_source(pipeline.spec).batches[0].frame
    assert frame.groupby("shop")["y"].sum().to_dict() == dict.fromkeys(meters[:4], 409.5)


def test_long_keys_of_an_upstream_table_stay_apart_or_are_warned_of(pipeline):
    keys = [2**60 + 1, 2**60 + 2, None]
    table = pa.table({"shop": keys * 2, "ds": pd.date_range("2024", periods=6), "y": range(6)})
    pipeline.configure(source={"asset": "sales", **COLUMNS})
    assert set(read_source(pipeline.spec, table).batches[0].frame["shop"]) == set(map(str, keys[:2]))
    assert "may have merged" in read_source(pipeline.spec, table.to_pandas()).batches[0].warnings[0]


def test_partition_folders_are_key_columns(pipeline):
    fleet = daily_fleet(["a", "b/c d"])
    fleet.assign(month=fleet["ds"].dt.month).to_parquet(
        pipeline.folder / "lake", partition_cols=["shop", "month"]
    )
    for columns in (COLUMNS, {"id": "shop"}):
        pipeline.configure(source={"path": "lake/**/*.parquet", **columns})
        assert (
            read_source(pipeline.spec).batches[0].frame[list(fleet)].to_numpy().tolist()
            == fleet.to_numpy().tolist()
        )


@pytest.mark.slow
def test_a_remote_pattern_skips_hidden_files_folders_and_the_pipelines_own(pipeline, s3):
    system, options = s3
    system.pipe("lake/in/shops.parquet", daily_fleet().to_parquet())
    for name in ("in/.shops.parquet", ".trash/old.parquet", "in/folder.parquet/notes.txt"):
        system.pipe(f"lake/{name}", b"PAR1")
    pipeline.configure(
        source={"path": "s3://lake/**/*.parquet", "storage_options": options, **COLUMNS},
        output={"path": "s3://lake/out", "storage_options": options},
    )
    version = source_version(pipeline.spec)
    pipeline.run()
    assert_reads_the_fleet(pipeline.spec)
    assert source_version(pipeline.spec) == version


class Strict(MemoryFileSystem):
    """Like SFTP, it takes no option that it does not know."""

    protocol, failure, find = "strict", None, fsspec.AbstractFileSystem.find

    def __init__(self):
        super().__init__()

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("strict://"))

    def ls(self, path, detail=True, **options):
        if self.failure and path.endswith("inner"):
            raise self.failure
        return super().ls(path, detail)


def test_a_listing_that_is_refused_is_not_an_empty_one(pipeline, monkeypatch):
    fsspec.register_implementation("strict", Strict, clobber=True)
    pipeline.configure(source={"path": "strict://refused/**/*.csv", **COLUMNS})
    Strict().pipe("/refused/inner/shops.csv", daily_fleet().to_csv(index=False).encode())
    assert_reads_the_fleet(pipeline.spec)
    monkeypatch.setattr(Strict, "failure", PermissionError("403 Forbidden"))
    with pytest.raises(PermissionError, match="403"):
        read_source(pipeline.spec)


def test_a_web_source_without_validators_shows_its_changes_and_its_failures(pipeline, monkeypatch):
    class Export(http.server.BaseHTTPRequestHandler):
        status, content = 200, daily_fleet().to_csv(index=False).encode()

        def do_GET(self):
            self.send_response(self.status)
            self.send_header("Content-Length", str(len(self.content)))
            self.end_headers()
            self.wfile.write(self.content)

        def log_message(self, *arguments):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Export) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        pipeline.configure(source={"path": f"http://127.0.0.1:{server.server_port}/x.csv?a=1", **COLUMNS})
        assert_reads_the_fleet(pipeline.spec)
        version = source_version(pipeline.spec)
        assert source_version(pipeline.spec) == version
        Export.content = Export.content.replace(b"b,", b"c,")
        assert source_version(pipeline.spec) != version
        for Export.status, message in ((503, "503"), (404, "no file matches")):
            with pytest.raises(Exception, match=message):
                read_source(pipeline.spec)
        server.shutdown()


def test_sql_columns_that_the_database_would_confuse_stay_apart(pipeline, database):
    long = "идентификатор магазина в системе учёта "
    keys = ["Direction", f"{long}1", f"{long}2"]
    fleet = plant(daily_fleet(["a"]), "a", "2024-03-01", 30).drop(columns="shop")
    pipeline.feed(fleet.assign(**dict(zip(keys, ["north", "one", "two"], strict=True))))
    pipeline.configure(source=pipeline.plain["source"] | {"id": keys})
    pipeline.configure(output={"path": "out", "sql": {"url": "${DB}"}})
    run_id = pipeline.run()["run_id"]
    for _ in range(2):
        mirror_latest(pipeline.spec, pipeline.store)
    event = pd.read_sql("SELECT * FROM shops_anomalies", database).iloc[0]
    assert event["direction"] == "up" and {"north", "one", "two"} <= set(event)
    assert list(pd.read_sql("SELECT * FROM shops_run", database)["run_id"]) == [run_id]


def test_sql_times_keep_their_instant_when_they_gain_a_zone(pipeline, database):
    pipeline.configure(output={"path": "out", "sql": {"url": "${DB}"}})
    for zone in (None, "Asia/Tokyo", None):
        fleet = daily_fleet(days=30)
        fleet["ds"] = (fleet["ds"] + pd.Timedelta("9h")).dt.tz_localize(zone)
        pipeline.feed(fleet)
        pipeline.configure(checks={"max_lost_share": 1})
        pipeline.run()
        mirror_latest(pipeline.spec, pipeline.store)
        first = pd.Timestamp(pd.read_sql("SELECT min(ds) AS ds FROM shops_components", database)["ds"][0])
        if zone and database.dialect.name == "sqlite":
            first = first.tz_localize("UTC")
        assert first == fleet["ds"][0]


def test_an_upstream_frame_may_have_its_time_as_both_index_and_column(pipeline):
    fleet = daily_fleet()
    pipeline.configure(source={"asset": "sales", **COLUMNS})
    (table,) = read_source(pipeline.spec, fleet.set_index("ds", drop=False)).batches
    assert table.frame["y"].tolist() == fleet["y"].tolist()


def test_a_database_url_with_a_faulty_port_is_explained_and_not_quoted(pipeline):
    # The @ in the password makes the rest of it look like a port.
    pipeline.configure(source={"sql": {"url": "sqlite://kim:p@ss:word@/db", "query": "select 1"}})
    with pytest.raises(InputError, match="its port is not a number") as raised:
        read_source(pipeline.spec)
    assert "word@/" not in str(raised.value)
