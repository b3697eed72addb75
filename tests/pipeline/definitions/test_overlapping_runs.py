"""With `retention.runs: 1`, a run's folder goes as soon as a newer run has published."""

import pytest

from str_pipeline import outputs
from str_pipeline.launch import run_pipeline
from str_pipeline.stages import publish
from tests.pipeline.harness import daily_fleet

pytestmark = pytest.mark.slow


@pytest.fixture
def overtake(pipeline, monkeypatch):
    """Has another run, with one more day, start and finish just after the first call of a function."""
    model, forecast = {"terms": [{"kind": "trend"}]}, {"horizon": 2}
    pipeline.configure(retention={"runs": 1}, model=model, forecast=forecast, compute={"backend": "serial"})
    pipeline.feed(daily_fleet(["a"], 30))

    def after(module, name):
        function = getattr(module, name)

        def overtaken(*arguments):
            monkeypatch.setattr(module, name, function)
            result = function(*arguments)
            pipeline.feed(daily_fleet(["a"], 31))
            pipeline.run()
            return result

        monkeypatch.setattr(module, name, overtaken)

    return after


@pytest.mark.parametrize("stage", ["report", "publish"])
def test_a_run_that_is_overtaken_reports_the_newer_one(pipeline, overtake, stage):
    overtake(publish, stage)
    published = run_pipeline(pipeline.file)
    assert published.manifest["rows"] == 31 and list(published.status["status"]) == ["ok"]
    assert pipeline.store.run_ids() == [published.manifest["run_id"]]


def test_a_reader_that_is_overtaken_gets_the_newer_table(pipeline, overtake):
    pipeline.run()
    overtake(outputs, "listing")
    assert len(outputs.read_output(pipeline.file, "components")) == 31
