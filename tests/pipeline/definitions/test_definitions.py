import contextlib
import sqlite3

import dagster as dg
import pytest
import yaml
from dagster._core.test_utils import create_run_for_test

from str_pipeline.definitions import DatabaseResource, StoreResource, build_definitions
from str_pipeline.definitions.home import open_instance
from str_pipeline.definitions.runs import wait_for_lane
from str_pipeline.launch import run_pipeline
from tests.pipeline.harness import daily_fleet, plant

QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}
STAGES = ["input", "parameters", "decomposition", "anomalies", "report", "published"]


def execute(definitions, job="shops_job", **options):
    return definitions.resolve_job_def(job).execute_in_process(QUIET, raise_on_error=False, **options)


def verdicts(result):
    return {check.check_name: check.passed for check in result.get_asset_check_evaluations()}


def test_two_full_pipelines_load_together_without_credentials_or_data():
    plain = yaml.safe_load("""
        source: {sql: {url: "${UNSET_DB}", query: SELECT 1}}
        output: {path: "${UNSET_OUTPUT}", sql: {url: "${UNSET_DB}"}}
        alerts: {webhook: "${UNSET_HOOK}"}
        compute: {address: "${UNSET_SCHEDULER}"}
        schedule: {cron: 30 6 * * *, timezone: Europe/Berlin, on_change: true, backfill_from: 2024-01-01}
    """)
    merged = dg.Definitions.merge(
        *(build_definitions(plain | {"name": name}) for name in ("my-shops", "other"))
    )
    dg.Definitions.validate_loadable(merged)
    graph = merged.resolve_asset_graph()
    chain = [dg.AssetKey(["my_shops", name]) for name in (*STAGES, "alerts")]
    assert [graph.get(key).parent_keys for key in chain[1:]] == [{key} for key in chain[:-1]]
    assert len(graph.get_all_asset_keys()) == 22
    assert merged.resolve_schedule_def("my_shops_schedule").execution_timezone == "Europe/Berlin"
    assert merged.resolve_job_def("other_job").tags["dagster/max_runtime"] == "21600"


@pytest.mark.slow
def test_checks_tables_and_plots_reach_dagster(pipeline, webhook):
    fleet = plant(daily_fleet(["a", "b", "empty"]), "a", "2024-05-19", 30)
    pipeline.feed(fleet.assign(y=fleet["y"].where(fleet["shop"] != "empty")))
    pipeline.configure(checks={"max_age": "2d"}, alerts={"webhook": "${HOOK}"})
    pipeline.configure(output={"path": "out", "sql": {"url": "sqlite:///out.db"}})
    webhook.status = 503
    result = execute(build_definitions(pipeline.file))
    assert result.success
    assert verdicts(result) == {
        "input_quality": False,
        "freshness": False,
        "failed_share": False,
        "components_add_up": True,
        "open_anomalies": False,
        "delivered": False,
    }
    shown = {
        name: result.asset_materializations_for_node(f"shops__{name}")[0].metadata
        for name in (*STAGES, "sql_tables")
    }
    assert shown["decomposition"]["plotted_series"].value == "a"
    assert "data:image/png;base64,iVBOR" in shown["decomposition"]["plot"].value
    assert shown["anomalies"]["newest_events"].records[0].data["start"].startswith("2024-05-19")
    assert shown["sql_tables"]["rows"].value["shops_components"] == 280
    assert "T0PSECRET" not in dg.serialize_value(list(result.all_events))

    latest = pipeline.store.latest()
    pipeline.configure(checks={"max_failed_share": 0.25})
    assert not execute(build_definitions(pipeline.file)).success
    assert pipeline.store.latest() == latest


@pytest.mark.slow
def test_the_source_can_be_a_teams_own_asset(pipeline):
    class TablesOnly(dg.InMemoryIOManager):
        def handle_output(self, context, table):
            assert context.asset_key.path == ["warehouse", "sales"]
            stored.append(table)

        def load_input(self, context):
            return stored[-1]

    stored, resources = [], {"io_manager": TablesOnly()}

    @dg.asset(key_prefix="warehouse")
    def sales():
        return daily_fleet().set_index("ds")

    source = {"asset": "warehouse/sales", "time": "ds", "value": "y", "id": "shop"}
    pipeline.configure(source=source, schedule={"on_change": True})
    merged = dg.Definitions.merge(
        dg.Definitions([sales], resources=resources), build_definitions(pipeline.file)
    )
    sensor = merged.resolve_sensor_def("shops_source_changed")
    with dg.DagsterInstance.ephemeral() as instance:
        assert not sensor(dg.build_sensor_context(instance=instance)).run_requests
        dg.materialize([sales], resources=resources, instance=instance, run_config=QUIET)
        assert sensor(dg.build_sensor_context(instance=instance)).run_requests
        result = execute(merged, instance=instance)
    assert result.success and all(verdicts(result).values())
    assert list(pipeline.table("components")["y"]) == list(daily_fleet()["y"])


@pytest.mark.slow
@pytest.mark.parametrize("names", [(*STAGES, *STAGES[1:]), ("input", "report", "parameters", "published")])
def test_assets_can_be_materialised_one_by_one(pipeline, names):
    pipeline.configure(overrides=[{"match": {"shop": "a"}, "checks": {"max_failed_share": 0}}])
    definitions = build_definitions(pipeline.file)
    with dg.DagsterInstance.ephemeral() as instance:
        early, *results = [
            execute(definitions, instance=instance, asset_selection=[dg.AssetKey(["shops", name])])
            for name in ("report", *names)
        ]
    assert "Materialise shops/input" in early.get_step_failure_events()[0].step_failure_data.error.message
    assert all(result.success and all(verdicts(result).values()) for result in results)
    assert pipeline.actions() == {"a": "tuned", "b": "tuned"} and len(pipeline.store.run_ids()) == 1


@pytest.mark.slow
def test_a_failed_check_cannot_be_skipped_by_publishing_alone(pipeline):
    fleet = daily_fleet()
    pipeline.feed(fleet.assign(y=fleet["y"].where(fleet["shop"] == "a")))
    pipeline.configure(checks={"max_failed_share": 0.1})
    definitions, alone = build_definitions(pipeline.file), [dg.AssetKey(["shops", "published"])]
    with dg.DagsterInstance.ephemeral() as instance:
        assert not execute(definitions, instance=instance).success
        assert not execute(definitions, instance=instance, asset_selection=alone).success
    assert pipeline.store.latest() is None


@pytest.mark.slow
def test_a_run_from_the_asset_graph_gets_the_jobs_tags_and_its_failure_notice(pipeline, webhook):
    @dg.asset
    def theirs():
        raise ValueError("Not a matter for the pipeline")

    pipeline.configure(alerts={"webhook": "${HOOK}", "pause": "0s"})
    (pipeline.folder / "shops.csv").unlink()
    merged = dg.Definitions.merge(dg.Definitions([theirs]), build_definitions(pipeline.file))
    with dg.DagsterInstance.ephemeral() as instance:
        for key in (theirs.key, dg.AssetKey(["shops", "input"])):
            result = execute(merged, "__ASSET_JOB", instance=instance, asset_selection=[key])
            run = instance.get_run_by_id(result.run_id)
            context = dg.build_run_status_sensor_context(
                "sensor", result.get_run_failure_event(), instance, run
            )
            merged.resolve_sensor_def("shops_run_failed")(context.for_run_failure())
    assert (run.tags["strd/lane"], run.tags["dagster/max_runtime"]) == ("shops_job", "21600")
    assert len(webhook.messages) == 1 and "no file matches" in webhook.text


@pytest.mark.slow
def test_a_partition_of_the_backfill(pipeline):
    pipeline.configure(schedule={"backfill_from": "2024-03-01"})
    assert execute(build_definitions(pipeline.file), "shops_backfill", partition_key="2024-03-05").success
    (run_id,) = pipeline.store.run_ids()
    assert str(pipeline.table("components", run_id)["ds"].max().date()) == "2024-03-05"
    assert pipeline.store.latest() is None


@pytest.mark.slow
def test_the_component_in_defs_yaml(pipeline):
    from dagster.components.testing import create_defs_folder_sandbox

    from str_pipeline.definitions import STRPipelineComponent

    for attributes in (
        {"file": str(pipeline.file)},
        {"pipeline": pipeline.plain | {"folder": str(pipeline.folder)}},
    ):
        with create_defs_folder_sandbox() as sandbox:
            content = {"type": "str_pipeline.definitions.STRPipelineComponent", "attributes": attributes}
            folder = sandbox.scaffold_component(STRPipelineComponent, defs_yaml_contents=content)
            with sandbox.load_component_and_build_defs(folder) as (_, definitions):
                assert execute(definitions).success
    assert pipeline.actions() == {"a": "reused", "b": "reused"}


def test_the_sensor_fires_once_for_each_change(pipeline):
    pipeline.configure(schedule={"on_change": True})
    sensor = build_definitions(pipeline.file).resolve_sensor_def("shops_source_changed")
    with dg.DagsterInstance.ephemeral() as instance:
        first = sensor(dg.build_sensor_context(instance=instance))
        context = dg.build_sensor_context(instance=instance, cursor=first.cursor)
        assert first.run_requests and not sensor(context).run_requests
        pipeline.feed(daily_fleet(days=141))
        assert sensor(context).run_requests
        (pipeline.folder / "shops.csv").unlink()
        assert sensor(context).run_requests  # So that the failure is reported.


def test_the_failure_sensor_waits_for_the_last_retry_and_keeps_secrets(pipeline, webhook, monkeypatch):
    monkeypatch.setenv("TOKEN", "hunter22")
    pipeline.configure(
        source={"sql": {"url": "sqlite:///${TOKEN}.db", "query": "SELECT 1"}}, alerts={"webhook": "${HOOK}"}
    )
    definitions = build_definitions(pipeline.file)
    with dg.DagsterInstance.ephemeral() as instance:
        for will_retry, messages in (("true", 0), ("false", 1)):
            result = execute(definitions, instance=instance, tags={"dagster/will_retry": will_retry})
            context = dg.build_run_status_sensor_context(
                "shops_run_failed", result.get_run_failure_event(), instance, result.dagster_run
            )
            for _ in range(2):
                definitions.resolve_sensor_def("shops_run_failed")(context.for_run_failure())
            assert len(webhook.messages) == messages
        assert "hunter22" not in dg.serialize_value(list(instance.all_logs(result.run_id)))
    assert (
        "no SQLite database" in webhook.messages[0]["text"] and "${TOKEN}.db" in webhook.messages[0]["text"]
    )


def test_a_name_may_start_with_a_digit(pipeline):
    pipeline.configure(name="2024-sales")
    assert build_definitions(pipeline.spec).resolve_job_def("p2024_sales_job").execute_in_process().success


@pytest.mark.parametrize(
    ("running", "environment", "status"),
    [
        (None, {}, "RUNNING"),
        (None, {"DAGSTER_CLOUD_IS_BRANCH_DEPLOYMENT": "1"}, "STOPPED"),
        (False, {}, "STOPPED"),
        ("${IS_PRODUCTION}", {}, "STOPPED"),
        ("${IS_PRODUCTION}", {"IS_PRODUCTION": "true"}, "RUNNING"),
    ],
)
def test_whether_automation_starts_running_is_a_setting(pipeline, monkeypatch, running, environment, status):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    pipeline.configure(schedule={"cron": "0 6 * * *", "on_change": True, "running": running})
    definitions = build_definitions(pipeline.spec)
    assert [one.default_status.value for one in (*definitions.schedules, *definitions.sensors)] == [
        status
    ] * 3


@pytest.mark.slow
def test_tables_load_downstream_and_the_source_waits_for_a_model_without_a_value(pipeline):
    loaded = {}

    @dg.asset(key=["dbt", "sales"], partitions_def=dg.StaticPartitionsDefinition(["eu", "us"]))
    def model() -> None:
        pipeline.feed(plant(daily_fleet(), "a", "2024-03-01", 30))

    ins = {name: dg.AssetIn(["shops", name]) for name in ("forecasts", "anomalies", "status")}
    ins["components"] = dg.AssetIn(["shops", "components"], metadata={"columns": ["ds", "trend"]})

    @dg.asset(ins=ins)
    def dashboard(**tables) -> None:
        loaded.update(tables)

    pipeline.configure(source=pipeline.plain["source"] | {"after": "dbt/sales"}, forecast={"horizon": 3})
    pipeline.configure(owners=["team:data"], schedule={"on_change": True})
    everything = dg.define_asset_job("everything", dg.AssetSelection.assets(dashboard).upstream(1))
    merged = dg.Definitions.merge(
        dg.Definitions([model, dashboard], jobs=[everything]), build_definitions(pipeline.file)
    )
    graph, sensor = merged.resolve_asset_graph(), merged.resolve_sensor_def("shops_source_changed")
    assert graph.get(dg.AssetKey(["shops", "input"])).parent_keys == {model.key}
    assert graph.get(dg.AssetKey(["shops", "status"])).owners == ["team:data"]
    with dg.DagsterInstance.ephemeral() as instance:
        assert not sensor(dg.build_sensor_context(instance=instance)).run_requests
        dg.materialize([model], instance=instance, run_config=QUIET, partition_key="eu")
        assert sensor(dg.build_sensor_context(instance=instance)).run_requests
        shown = execute(merged, instance=instance).asset_materializations_for_node("shops__forecasts")
        assert shown[0].metadata["dagster/row_count"].value == 6
        assert "forecast" in [one.name for one in shown[0].metadata["dagster/column_schema"].schema.columns]
        for keys in ([["shops", "status"]], [["dashboard"]]):
            selection = list(map(dg.AssetKey, keys))
            assert execute(merged, "everything", instance=instance, asset_selection=selection).success
    assert loaded.pop("components").equals(pipeline.table("components")[["ds", "trend"]])
    assert [len(table) and table.equals(pipeline.table(name)) for name, table in loaded.items()] == [True] * 3


@pytest.mark.slow
def test_every_partition_of_a_source_asset_is_read(pipeline, tmp_path):
    @dg.asset(partitions_def=dg.StaticPartitionsDefinition(["a", "b", "closed"]))
    def sales(context):
        return daily_fleet().query("shop == @context.partition_key")

    resources = {"io_manager": dg.FilesystemIOManager(base_dir=str(tmp_path / "values"))}
    for shop in ("a", "b", "closed"):
        dg.materialize([sales], resources=resources, run_config=QUIET, partition_key=shop)
    pipeline.configure(source={"asset": "sales", "time": "ds", "value": "y", "id": "shop"})
    merged = dg.Definitions.merge(
        dg.Definitions([sales], resources=resources), build_definitions(pipeline.file)
    )
    assert execute(merged).success
    assert list(pipeline.table("components")["y"]) == list(daily_fleet()["y"])


@pytest.mark.slow
def test_resources_move_the_store_and_the_databases(pipeline, monkeypatch, tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "staging.db")) as connection:
        daily_fleet().to_sql("sales", connection, index=False)
    sql = {"url": "${PRODUCTION}", "query": "SELECT * FROM sales"}
    pipeline.configure(
        source={"sql": sql, "time": "ds", "value": "y", "id": "shop"}, schedule={"on_change": True}
    )
    pipeline.configure(output={"path": "out", "sql": {"url": "${PRODUCTION}"}}, forecast={"horizon": 2})
    monkeypatch.setenv("STAGING", "sqlite:///staging.db")
    database = DatabaseResource(source_url=dg.EnvVar("STAGING"), output_url=dg.EnvVar("STAGING"))

    @dg.asset(ins={"rows": dg.AssetIn(["shops", "forecast_history"])})
    def theirs(rows):
        return len(rows)

    ours = build_definitions(pipeline.file, store=StoreResource(path="staging"), database=database)
    merged = dg.Definitions.merge(ours, dg.Definitions([theirs]))
    with dg.DagsterInstance.ephemeral() as instance:
        result = execute(merged, "__ASSET_JOB", instance=instance)
        tick = merged.resolve_sensor_def("shops_source_changed")(dg.build_sensor_context(instance=instance))
        assert result.output_for_node("theirs") == 4 and verdicts(result)["forecast_accuracy"]
    assert len(tick.cursor) == 64
    assert (tmp_path / "staging/shops/latest").exists() and not pipeline.out.exists()
    with contextlib.closing(sqlite3.connect(tmp_path / "staging.db")) as connection:
        assert connection.execute("SELECT count(*) FROM shops_components").fetchone() == (280,)


def test_the_sensor_of_an_incremental_query_looks_only_at_new_rows(pipeline, monkeypatch):
    def tick(statement=None):
        nonlocal cursor
        with contextlib.closing(sqlite3.connect(pipeline.folder / "in.db")) as connection, connection:
            connection.execute(statement or "SELECT 1")
        result = sensor(dg.build_sensor_context(instance=instance, cursor=cursor))
        cursor = result.cursor or cursor
        return bool(result.run_requests)

    with contextlib.closing(sqlite3.connect(pipeline.folder / "in.db")) as connection:
        daily_fleet().to_sql("sales", connection, index=False)
    sql = {"url": "sqlite:///in.db", "query": "SELECT * FROM sales;"}
    pipeline.configure(source={"sql": sql, "incremental": {"lookback": "3d"}}, schedule={"on_change": True})
    pipeline.configure(source=pipeline.plain["source"] | {"id": "shop"})
    pipeline.run()
    sensor, cursor = build_definitions(pipeline.file).resolve_sensor_def("shops_source_changed"), None
    with dg.DagsterInstance.ephemeral() as instance:
        assert [tick(), tick(), tick("UPDATE sales SET y = 0 WHERE ds < '2024-02'")] == [True, False, False]
        assert tick(
            "INSERT INTO sales VALUES ('a', '2024-05-20 00:00:00', 100), ('b', '2024-05-20 00:00:00', 110)"
        )
        assert pipeline.run()["rows"] == 282 and not tick()
        monkeypatch.setattr("str_pipeline.definitions.changes.PATIENCE", 0)
        assert tick() and cursor.startswith("slow")


@pytest.mark.slow
def test_old_runs_leave_dagsters_home(pipeline, tmp_path):
    pipeline.configure(retention={"dagster_runs": 1})
    ids = [run_pipeline(pipeline.file).manifest["dagster_run_id"] for _ in range(3)]
    with open_instance(tmp_path / "home") as instance:
        assert [run.run_id for run in instance.get_runs(ascending=True)] == ids[1:]
    assert not list((tmp_path / "home").rglob(f"{ids[0]}*")) and list((tmp_path / "home").rglob(f"{ids[1]}*"))


def test_a_run_from_the_graph_waits_for_the_one_in_its_lane(monkeypatch):
    with dg.DagsterInstance.ephemeral() as instance:
        first, second = (
            create_run_for_test(
                instance, job_name=name, tags={"strd/lane": "shops_job"}, status=dg.DagsterRunStatus.STARTED
            )
            for name in ("shops_job", "__ASSET_JOB")
        )
        told = []
        monkeypatch.setattr("time.sleep", lambda _: instance.report_run_failed(first))
        wait_for_lane(instance, second, told.append)
        assert told == [f"Waiting for the run {first.run_id} to finish"]
        assert instance.get_run_by_id(first.run_id).is_finished
