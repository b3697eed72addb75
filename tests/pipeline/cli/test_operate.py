"""`strd run` and `strd serve`."""

import re
import signal

import dagster as dg
import pandas as pd
import psutil
import pytest
import requests
from click.testing import CliRunner

from str_pipeline.cli import main
from str_pipeline.definitions.home import open_instance
from str_pipeline.demo.demand import INCIDENTS
from tests.pipeline.harness import REPOSITORY, contents, daily_fleet, ended_afterwards, free_port, wait_until

pytestmark = pytest.mark.slow


def strd(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_exit_statuses_and_messages(pipeline):
    fleet = daily_fleet()
    pipeline.feed(fleet.assign(y=fleet["y"].where(fleet["shop"] == "a")))
    result = strd("run", pipeline.file)
    assert result.exit_code == 0 and "Failed: b: " in result.stderr and "1 tuned, 1 failed" in result.stderr
    assert result.stdout.splitlines()[-1] == f"Report: {pipeline.out}/latest/report/index.html"
    assert strd("run", pipeline.file, "--strict").exit_code == 4

    pipeline.configure(checks={"max_failed_share": 0.1})
    result = strd("run", pipeline.file)
    assert result.exit_code == 4 and "Nothing was published. 1 of 2 series failed" in result.stderr
    pipeline.configure(source="absent.csv")
    result = strd("run", pipeline.file)
    assert result.exit_code == 3 and "no file matches 'absent.csv'" in result.stderr
    assert "Traceback" not in result.stderr
    assert strd("run", pipeline.file, "--live").exit_code == 2
    assert strd("serve", pipeline.file, pipeline.file).exit_code == 3


def test_a_backfill_of_several_days(pipeline):
    assert strd("run", pipeline.file, "--as-of", "2024-03-01", "--through", "2024-03-02").exit_code == 0
    assert [len(pipeline.table("components", run_id)) for run_id in pipeline.store.run_ids()] == [122, 124]
    assert pipeline.store.latest() is None


@pytest.mark.exhaustive
def test_the_demo_finds_its_planted_incidents(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DAGSTER_HOME", "a/new/home")
    result = strd("run", "--strict")
    assert result.exit_code == 0, result.output
    assert len(pd.read_parquet("strd-demo/out/co2/latest/forecasts.parquet")) == 104
    assert len(pd.read_parquet("strd-demo/out/demand/latest/forecasts.parquet")) == 4 * 48
    events = pd.read_parquet("strd-demo/out/demand/latest/anomalies.parquet")
    for site, first, hours, _ in INCIDENTS:
        last = pd.Timestamp(first) + pd.Timedelta(hours=hours)
        assert ((events["site"] == site) & (events["start"] <= last) & (events["end"] >= first)).any(), first
    told = re.findall(r"^  (OPEN|RESOLVED) +(\w+):", result.output, re.MULTILINE)
    assert told == [("OPEN", "coast"), ("RESOLVED", "coast"), ("OPEN", "city"), ("OPEN", "orders")]
    assert re.search(r"orders: \d+% down. platform = android accounts for .* rest is normal", result.output)


@pytest.mark.parametrize(
    ("checkout", "package"),
    [
        ("dagster_home/dagster.yaml", "dagster.yaml"),
        ("data/demo-demand.yaml", "demo/demo-demand.yaml"),
        ("data/demo-co2.yaml", "demo/demo-co2.yaml"),
        ("data/demo-orders.yaml", "demo/demo-orders.yaml"),
    ],
)
def test_the_package_ships_the_checkouts_files(checkout, package):
    assert (REPOSITORY / checkout).read_text() == (REPOSITORY / "str_pipeline" / package).read_text()


def test_the_documented_postgresql_instance(pipeline, postgres, monkeypatch):
    (storage,) = re.findall(
        r"```yaml\n(storage:.*?)```", (REPOSITORY / "docs/pipelines.md").read_text(), re.DOTALL
    )
    home = pipeline.folder / "home"
    home.mkdir()
    (home / "dagster.yaml").write_text((REPOSITORY / "dagster_home/dagster.yaml").read_text() + storage)
    monkeypatch.setenv("DAGSTER_POSTGRES_URL", postgres.replace("postgresql:", "postgresql+psycopg2:"))
    assert strd("run", pipeline.file).exit_code == 0
    with open_instance() as instance:
        assert type(instance.run_storage).__name__ == "PostgresRunStorage"
        assert [run.is_success for run in instance.get_runs()] == [True]
        assert instance.run_retries_enabled and instance.run_monitoring_enabled
        assert not instance.telemetry_enabled
    assert not list(home.rglob("*.db"))


def test_a_refused_password_is_nowhere_to_be_found(pipeline, postgres, monkeypatch):
    monkeypatch.setenv("DB", postgres.replace("throwaway-pw", "wrong-hunter22"))
    pipeline.configure(source={"sql": {"url": "${DB}", "query": "SELECT 1"}})
    result = strd("run", pipeline.file)
    assert result.exit_code == 5 and "authentication failed" in result.stderr
    assert not any(
        b"hunter22" in text for text in [result.output.encode(), *contents(pipeline.folder).values()]
    )


def test_schedule_and_sensor_fire_under_the_daemon(pipeline):
    pipeline.configure(name="timed", schedule={"cron": "* * * * *", "timezone": "Asia/Kolkata"})
    timed = pipeline.file.rename(pipeline.folder / "timed.yaml")
    pipeline.configure(name="shops", schedule={"on_change": True, "poll_every": "2s"})
    port = free_port()
    with ended_afterwards(pipeline.start("serve", pipeline.file, timed, "--port", port)) as process:
        assert "Serving shops, timed at http://127.0.0.1" in process.stdout.readline()
        with open_instance() as instance:

            def successes(tag, name):
                succeeded = dg.RunsFilter(
                    statuses=[dg.DagsterRunStatus.SUCCESS], tags={f"dagster/{tag}": name}
                )
                return instance.get_runs_count(succeeded)

            wait_until(lambda: successes("sensor_name", "shops_source_changed"), 240)
            pipeline.feed(daily_fleet(days=141))
            wait_until(lambda: successes("sensor_name", "shops_source_changed") == 2, 240)
            wait_until(lambda: successes("schedule_name", "timed_schedule"), 240)
        assert pipeline.actions() == {"a": "refitted", "b": "refitted"}
        assert (pipeline.folder / "out/timed/latest/report/index.html").exists()

        with requests.Session() as session:
            session.trust_env = False
            query = {"query": "{assetNodes {assetKey {path}}}"}
            nodes = session.post(f"http://127.0.0.1:{port}/graphql", json=query, timeout=60).json()
        assert {"assetKey": {"path": ["timed", "decomposition"]}} in nodes["data"]["assetNodes"]

        services = psutil.Process(process.pid).children()
        descendants = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGTERM)
        try:
            assert process.wait(90) == 0
            assert not any(service.is_running() for service in services)
        finally:
            for leftover in filter(psutil.Process.is_running, descendants):
                leftover.kill()
