import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest


@pytest.fixture
def pipeline(tmp_path, monkeypatch):
    from tests.pipeline.harness import Pipeline

    monkeypatch.setenv("DAGSTER_HOME", str(tmp_path / "home"))
    return Pipeline(tmp_path)


@pytest.fixture(scope="session")
def postgres_server():
    """A throwaway cluster on loopback. Yields its URL without a database."""
    from tests.pipeline.harness import free_port

    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if not initdb:
        pytest.skip("needs PostgreSQL's server programs")
    user = "postgres" if os.geteuid() == 0 else None  # The server refuses to run as root.
    with tempfile.TemporaryDirectory() as folder:

        def call(program, *arguments):
            command = [Path(initdb).with_name(program), "-D", f"{folder}/data", *arguments]
            subprocess.run(command, check=True, user=user, cwd=folder, stdout=subprocess.DEVNULL)

        if user:
            shutil.chown(folder, user)
        Path(folder, "password").write_text("throwaway-pw")
        call("initdb", "-U", "strd", "-A", "scram-sha-256", "--pwfile", "password", "-E", "UTF8", "--no-sync")
        port = free_port()
        call("pg_ctl", "start", "-w", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k {folder} -F")
        yield f"postgresql://strd:throwaway-pw@127.0.0.1:{port}"
        call("pg_ctl", "stop", "-m", "immediate")


@pytest.fixture
def postgres(postgres_server):
    """The URL of an empty database."""
    import psycopg

    name = f"test_{os.urandom(4).hex()}"
    with psycopg.connect(f"{postgres_server}/postgres", autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    return f"{postgres_server}/{name}"


@pytest.fixture
def s3(monkeypatch):
    import s3fs
    from moto.server import ThreadedMotoServer

    from tests.pipeline.harness import free_port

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
    system.rm("lake", recursive=True)  # The server's buckets outlive it.
    server.stop()


@pytest.fixture(params=["sqlite", "duckdb", pytest.param("postgres", marks=pytest.mark.slow)])
def database(request, tmp_path, monkeypatch):
    """An engine on the database that ${DB} names, in the plain form that users write."""
    import sqlalchemy

    files = {"sqlite": "sqlite:///shops.db", "duckdb": f"duckdb:///{tmp_path}/shops.duckdb"}
    url = files.get(request.param) or request.getfixturevalue("postgres")
    monkeypatch.setenv("DB", url)
    full = url.replace("postgresql:", "postgresql+psycopg:").replace("shops.db", f"{tmp_path}/shops.db")
    return sqlalchemy.create_engine(full, poolclass=sqlalchemy.NullPool)
