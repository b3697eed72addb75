"""Files, object storage and databases, as sources and as outputs."""

from pathlib import Path

import pandas as pd
import pytest
import s3fs
import sqlalchemy
from moto.server import ThreadedMotoServer

from str_core import InputError
from str_pipeline.connectors.database import DatabaseError
from str_pipeline.connectors.sources import read_source, source_version
from str_pipeline.outputs import read_output
from str_pipeline.storage.sql_output import mirror_latest
from tests.pipeline.harness import daily_fleet, free_port, plant

COLUMNS = {"time": "ds", "value": "y", "id": "shop"}


def assert_reads_the_fleet(spec):
    frame, fleet = read_source(spec).frame, daily_fleet()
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


@pytest.fixture
def s3(monkeypatch):
    port = free_port()
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    for name, value in {
        "AWS_EC2_METADATA_DISABLED": "true",
        "no_proxy": "127.0.0.1",
        "S3_SECRET": "dummy-secret",
    }.items():
        monkeypatch.setenv(name, value)
    options = {"endpoint_url": f"http://127.0.0.1:{port}", "key": "dummy-key", "secret": "dummy-secret"}
    system = s3fs.S3FileSystem(**options, use_listings_cache=False)
    system.mkdir("lake")
    yield system, options | {"secret": "${S3_SECRET}"}
    server.stop()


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
    assert [Path(name).name for name in stored if run_id not in name] == ["alerts.json", "latest"]
    assert not any(b"dummy-" in system.cat(name) for name in stored)

    pipeline.configure(output={"path": "s3://mistyped/out", "storage_options": options})
    with pytest.raises(OSError, match="bucket"):
        pipeline.run()
    assert system.ls("") == ["lake"]


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def database(request, tmp_path, monkeypatch):
    """An engine on the database that ${DB} names, in the plain form that users write."""
    url = request.getfixturevalue("postgres") if request.param == "postgres" else "sqlite:///shops.db"
    monkeypatch.setenv("DB", url)
    full = url.replace("postgresql:", "postgresql+psycopg:").replace("shops.db", f"{tmp_path}/shops.db")
    return sqlalchemy.create_engine(full, poolclass=sqlalchemy.NullPool)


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
