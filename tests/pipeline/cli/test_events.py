"""`strd events`. What its changes do to alerts is tested in tests/pipeline/alerting."""

from tests.pipeline.cli.shell import strd
from tests.pipeline.harness import Pipeline, daily_fleet, plant


def test_a_name_from_the_data_cannot_drive_the_terminal(tmp_path):
    name = "a\x1b]0;title\x07b"
    plant(daily_fleet([name], days=70), name, "2024-03-10", 40).to_parquet(tmp_path / "shops.parquet")
    pipeline = Pipeline(tmp_path, source={"path": "shops.parquet", "id": "shop"})
    pipeline.run()
    assert list(pipeline.actions()) == [name]
    listed = strd("events", pipeline.file).stdout
    assert "title" in listed and "\x1b" not in listed
