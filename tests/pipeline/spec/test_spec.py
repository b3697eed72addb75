import re
import traceback
from datetime import timedelta

import pytest
import yaml

import str_core
from str_core import InputError
from str_pipeline.base.credentials import Redactor, expand
from str_pipeline.spec import PipelineSpec, load_spec, parse_spec
from str_pipeline.spec.values import Section
from tests.pipeline.harness import REPOSITORY

SMALLEST = "name: demand\nsource: {path: demand.csv, time: ds, value: y, id: unique_id}\noutput: out\n"


def load(tmp_path, text):
    (tmp_path / "p.yaml").write_text(text)
    return load_spec(tmp_path / "p.yaml")


def test_smallest_file_has_a_robust_automatic_model(tmp_path):
    spec = load(tmp_path, SMALLEST + "forecast:\nsearch: {refit_after: 90min}")
    assert (spec.folder, spec.forecast) == (tmp_path, None)
    assert spec.build_model() == str_core.AutoModel(robust=True)
    assert spec.search.refit_after == timedelta(hours=1.5)


def test_a_whole_model_means_what_it_does_in_python():
    model = str_core.Model(
        [str_core.Trend(), str_core.Seasonal("week")], exclude=[("2024-01-01", "2024-01-05")]
    )
    text = (
        "model: {terms: [{kind: trend}, {kind: seasonal, cycle: week}], exclude: [[2024-01-01, 2024-01-05]]}"
    )
    assert parse_spec(yaml.safe_load(SMALLEST + text)).build_model() == model
    assert parse_spec(yaml.safe_load(SMALLEST) | {"model": model}).build_model() == model


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("shedule: {}", "p.yaml:4: shedule: unknown key. Did you mean 'schedule'?"),
        (
            "forecast:\n  horizon: 3\n  levle: 80",
            "p.yaml:6: forecast.levle: unknown key. Did you mean 'level'?",
        ),
        ("horizon: 3", "It belongs under 'forecast'."),
        ("forecast: {level: 80}", "p.yaml:4: forecast.horizon is required."),
        ("forecast: 12", "expected a mapping with the keys horizon, level"),
        (
            "monitoring:\n  incidents:\n    - {start: 1, end: 2, seris: a}",
            ":6: monitoring.incidents[0].seris",
        ),
        ("model:\n  robust: true\n  periodz: [week]", "Did you mean 'periods'?"),
        (
            "model:\n  terms:\n    - kind: trend\n    - {kind: seasonal, cicle: week}",
            "p.yaml:7: model.terms[1]",
        ),
        ("search: {refit_after: 7}", "search.refit_after: 7 is not a duration"),
        ("schedule: {cron: every day}", "is not a cron line"),
        ("schedule: {timezone: Mars/Olympus}", "is not a time zone"),
        ("compute: {backend: pool, address: 'tcp://127.0.0.1:1'}", "set backend to dask"),
        ("output: elsewhere", "p.yaml:4: 'output' is given twice"),
        ("schedule: {cron: * * * * *}", "p.yaml:4: not valid YAML"),
    ],
)
def test_mistakes_are_placed_and_explained(tmp_path, addition, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(tmp_path, SMALLEST + addition)


@pytest.mark.parametrize("text", ["", "- a list", SMALLEST.replace("name: demand", "name: ../up")])
def test_files_that_are_no_pipeline(tmp_path, text):
    with pytest.raises(InputError, match="name"):
        load(tmp_path, text)


def test_a_mistake_does_not_quote_the_value_beside_it(tmp_path):
    for text in (
        "alerts: {webhok: 'https://h.invalid/hunter22'}",
        "alerts: {webhook: https://h.invalid/hunter22",
    ):
        with pytest.raises(InputError) as caught:
            load(tmp_path, SMALLEST + text)
        assert "hunter22" not in "".join(traceback.format_exception(caught.value, limit=0))


def test_variables_are_looked_up_on_use(monkeypatch):
    monkeypatch.delenv("WAREHOUSE", raising=False)
    with pytest.raises(InputError, match="environment variable WAREHOUSE"):
        expand("${WAREHOUSE}")
    monkeypatch.setenv("WAREHOUSE", "db")
    assert expand({"a": {"b": "x/${WAREHOUSE}", "c": 1}}) == {"a": {"b": "x/db", "c": 1}}


def test_errors_lose_their_secrets_and_their_causes(monkeypatch):
    monkeypatch.setenv("DB", "postgresql://me:p%40ssword@127.0.0.1/db")
    redactor = Redactor(["${DB}", "mysql://me:inline@127.0.0.1"], private=["http://127.0.0.1/hooks/abc"])

    def fail():
        raise KeyError("p@ssword inline POST /hooks/abc") from ValueError(expand("${DB}"))

    with pytest.raises(RuntimeError) as caught:
        redactor.guard(fail)
    assert str(caught.value) == "KeyError: '*** *** POST ***'"
    assert caught.value.__context__ is caught.value.__cause__ is None
    assert redactor(expand("at ${DB}")) == "at ${DB}"


def test_every_key_is_in_the_reference():
    reference = (REPOSITORY / "docs/pipeline-file.md").read_text()
    sections = [one for one in Section.__subclasses__() if one.__module__.startswith("str_pipeline.spec.")]
    keys = {field.alias or name for one in sections for name, field in one.model_fields.items()}
    assert {key for key in keys if not re.search(rf"[`.]{key}`", reference)} == set()


@pytest.mark.parametrize("page", ["pipeline-file.md", "pipelines.md"])
def test_documented_pipelines_are_valid(page):
    blocks = re.findall(r"```yaml\n(name:.*?)```", (REPOSITORY / "docs" / page).read_text(), re.DOTALL)
    assert blocks
    assert all(isinstance(parse_spec(yaml.safe_load(block)), PipelineSpec) for block in blocks)


@pytest.mark.parametrize("more", [{"level": [80, 95]}, {"mean": True}, {"total": "month"}])
def test_what_only_a_fit_can_forecast_is_refused_with_the_way_to_get_it(pipeline, more):
    pipeline.configure(forecast={"horizon": 3} | more)
    with pytest.raises(InputError, match="load_fit"):
        load_spec(pipeline.file)


def test_an_override_may_give_the_false_alarm_rate_in_the_other_unit(pipeline):
    pipeline.configure(
        monitoring={"false_alarms_per_year": 2},
        overrides=[{"match": {"shop": "a"}, "monitoring": {"false_alarms_per_1000_rows": 1}}],
    )
    assert pipeline.run()["failed"] == 0
    assert pipeline.spec.for_series("a", {"shop": "a"}).monitoring.sensitivity == {
        "false_alarms_per_1000_rows": 1
    }
    assert pipeline.spec.for_series("b", {"shop": "b"}).monitoring.sensitivity == {"false_alarms_per_year": 2}


def test_two_false_alarm_rates_are_refused_before_anything_runs(tmp_path):
    with pytest.raises(InputError, match=r"p.yaml:4: monitoring: .*not both"):
        load(tmp_path, SMALLEST + "monitoring: {false_alarms_per_year: 2, false_alarms_per_1000_rows: 1}")
