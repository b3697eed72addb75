"""Against the real server, which is loaded with a history."""

import contextlib
import json
import shutil
import subprocess
import time

import numpy as np
import pandas as pd
import pytest
import requests
import yaml

from str_core import InputError
from str_pipeline.connectors import prometheus
from str_pipeline.connectors.sources import read_source, source_version
from tests.pipeline.alerting.servers import alertmanager, needs_alertmanager
from tests.pipeline.harness import contents, ended_afterwards, free_port, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("promtool"), reason="needs prometheus")]

HOURS = pd.date_range("2024-03-01", periods=24 * 15, freq="h", tz="UTC")
OUTAGE = HOURS[-6]
RATES = {
    route: np.random.default_rng(seed).poisson(400 + 200 * np.sin(HOURS.hour * np.pi / 12))
    * ((route != "/pay") | (HOURS < OUTAGE))
    for seed, route in enumerate(["/", "/pay"])
}
REQUESTS = "sum by (route) (rate(requests_total[1h]))"
ODD_LABELS = ["007", "7", "NA", "Total", 'a "b"/ü']


def history():
    """Counters that are scraped twice an hour, and gauges."""
    times = pd.date_range(HOURS[0] - pd.Timedelta("1h"), HOURS[-1], freq="30min")
    series = {
        f'requests_total{{route="{route}"}}': np.append(0, np.repeat(rates, 2) * 1800).cumsum()
        for route, rates in RATES.items()
    }
    series |= {
        f"odd{{status={json.dumps(label, ensure_ascii=False)}}}": np.full(9, number)
        for number, label in enumerate(ODD_LABELS)
    }
    series['odd{status="200",zone="b"}'] = np.full(9, 9)
    lines = (
        f"{name} {value} {stamp.timestamp():.0f}\n"
        for name, values in series.items()
        for value, stamp in zip(values, times[-len(values) :], strict=True)
    )
    return "".join(lines) + "# EOF\n"


@contextlib.contextmanager
def serving(folder, settings):
    (folder / "settings.yml").write_text(yaml.safe_dump(settings))
    url = f"http://127.0.0.1:{free_port()}"
    command = [
        "prometheus",
        f"--config.file={folder}/settings.yml",
        f"--storage.tsdb.path={folder}/data",
        "--storage.tsdb.retention.time=100y",
        f"--web.listen-address={url.removeprefix('http://')}",
    ]

    def is_ready():
        with contextlib.suppress(requests.ConnectionError):
            return requests.get(f"{url}/-/ready", timeout=10).ok

    with ended_afterwards(subprocess.Popen(command, stderr=subprocess.DEVNULL)):
        wait_until(is_ready)
        yield url


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prometheus")
    (folder / "history.txt").write_text(history(), encoding="utf-8")
    load = "promtool tsdb create-blocks-from --max-block-duration=1000h openmetrics history.txt data"
    subprocess.run(load.split(), cwd=folder, check=True, capture_output=True)
    with serving(folder, {}) as url:
        yield url


@pytest.fixture
def source(pipeline, server, monkeypatch):
    """Configures the pipeline's source."""
    monkeypatch.setenv("PROMETHEUS_URL", server)

    def configure(others=None, **changes):
        settings = {"url": "${PROMETHEUS_URL}", "query": REQUESTS, "step": "1h", "history": "2w"} | changes
        pipeline.configure(source={"prometheus": settings} | (others or {}))
        return pipeline.spec

    return configure


def read(spec, until=HOURS[-1]):
    return read_source(spec, until=until.timestamp()).batches[0]


def run_until(pipeline, stamp):
    return pipeline.run(as_of=stamp.isoformat(), live=True)


def test_labels_become_keys_and_a_long_range_is_fetched_in_pieces(source):
    table = read(source(step="1min", history="12d"), HOURS[-1] + pd.Timedelta("59s"))
    rows = table.frame.query("route == '/'").set_index("ds")["y"]
    assert table.keys == ("route",) and rows.index[-1] == HOURS[-1] and len(rows) >= 12 * 1440 > 11_000
    assert rows[HOURS[-200:]].tolist() == pytest.approx(RATES["/"][-200:].tolist())


def test_labels_stay_as_they_are_written(source, pipeline):
    source(query="odd", step="30min")
    run_until(pipeline, HOURS[-1])
    rows = pipeline.table("components").drop_duplicates("unique_id").set_index("unique_id")
    assert sorted(rows["y"]) == [0, 1, 2, 3, 4, 9]
    assert {"007/", "7/", "NA/", "Total/", "200/b"} < set(rows.index)


def test_a_division_by_zero_is_no_value(source):
    rows = read(source(query=f"1 / {REQUESTS}")).frame.query("route == '/pay'")
    assert rows["y"].isna().tolist() == (rows["ds"] >= OUTAGE).tolist()


def test_a_denominator_is_a_second_query(source):
    frame = read(source({"per": (per := f"4 * {REQUESTS}")})).frame
    assert frame[per].tolist() == pytest.approx((4 * frame["y"]).tolist())


@needs_alertmanager
@pytest.mark.parametrize("others", [{}, {"incremental": {"lookback": "2h"}}])
def test_an_outage_is_raised_in_alertmanager(source, pipeline, webhook, tmp_path, monkeypatch, others):
    source(others)
    pipeline.configure(alerts={"alertmanager": {"url": f"http://127.0.0.1:{(port := free_port())}"}})
    with alertmanager(tmp_path, port, webhook) as firing:
        run_until(pipeline, HOURS[-7])
        assert firing() == []
        asked, result = [], prometheus._result
        monkeypatch.setattr(prometheus, "_result", lambda *given: asked.append(given[2]) or result(*given))
        assert run_until(pipeline, HOURS[-5])["actions"] == {"scored": 2}
        (alert,) = firing()
    assert (alert["labels"]["route"], alert["labels"]["direction"]) == ("/pay", "down")
    (form,) = asked
    assert form["start"] == HOURS[-9].timestamp() if others else form["start"] < HOURS[-24 * 14].timestamp()


@pytest.mark.parametrize("others", [{}, {"incremental": {"lookback": "2h"}}])
def test_a_partial_answer_or_none_fails_the_run_and_changes_nothing(
    source, pipeline, tmp_path, monkeypatch, others
):
    source(others)
    run_until(pipeline, HOURS[-20])
    latest, kept = pipeline.store.latest(), contents(pipeline.out / "rows")
    gone = f"http://127.0.0.1:{free_port()}"
    # A server whose long-term store is down answers with what it has, and a warning.
    with serving(tmp_path, {"remote_read": [{"url": gone, "read_recent": True}]}) as limping:
        for url, message in {limping: "only part of the data", gone: "could not be read"}.items():
            monkeypatch.setenv("PROMETHEUS_URL", url)
            monkeypatch.setattr(prometheus, "RETRY", prometheus.RETRY.new(backoff_factor=0))
            with pytest.raises(prometheus.PrometheusError, match=message):
                run_until(pipeline, HOURS[-10])
    assert (pipeline.store.latest(), contents(pipeline.out / "rows")) == (latest, kept)


@pytest.mark.parametrize(
    ("others", "changes", "message"),
    [
        ({}, {"query": "sum by (route"}, "refused the query .* parse error"),
        ({}, {"query": "requests_totl"}, "gives no series"),
        ({}, {"url": "${PROMETHEUS_URL}/api/v1"}, "answered 404, .* ends before /api/v1"),
        ({}, {"step": "1s", "history": "8w"}, "1,000,000 steps"),
        ({"id": "zone"}, {"query": "odd"}, "do not tell .* from"),
        ({"per": "sum(odd)"}, {}, "source.per gives no series with the labels"),
    ],
)
def test_a_mistake_is_named(source, others, changes, message):
    with pytest.raises((InputError, prometheus.PrometheusError), match=message):
        read(source(others, **changes))


def test_headers_are_sent_and_are_stored_nowhere(source, pipeline, monkeypatch):
    monkeypatch.setenv("TOKEN", "t0p-secret")
    source(headers={"Authorization": "Bearer ${TOKEN}", "X-Scope-OrgID": "tenant-one"})
    sent, send = [], requests.Session.send
    monkeypatch.setattr(
        requests.Session, "send", lambda *given, **more: sent.append(given[1]) or send(*given, **more)
    )
    run_until(pipeline, HOURS[-10])
    assert sent[0].headers["Authorization"] == "Bearer t0p-secret"
    assert not any(b"t0p-secret" in one or b"tenant-one" in one for one in contents(pipeline.out).values())
    assert pipeline.spec.redactor()("Bearer t0p-secret for tenant-one") == "Bearer ${TOKEN} for ***"


def test_the_source_changes_with_each_step(source, monkeypatch):
    versions = []
    for late in (30, 90, 3000, 3700):
        monkeypatch.setattr(time, "time", lambda late=late: HOURS[0].timestamp() + late)
        versions.append(source_version(source()))
    assert versions[0] != versions[1] == versions[2] != versions[3]
