import re

import pytest

from str_pipeline.reading import read_table
from str_pipeline.spec import load_spec
from tests.pipeline.cli.shell import saved, stores, strd


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = stores("ab").rename(columns={"store": "no", "sales": "net: #1"})
    return saved(frame.assign(date=frame["date"].dt.strftime("%d/%m/%Y")), tmp_path / "Säles (2).csv")


def test_the_file_reads_the_data_from_its_own_folder(source, tmp_path):
    (tmp_path / "etl").mkdir()
    strd("init", source, "--id", "no", "--transform", "log", "--horizon", 3, "-o", "etl/p.yaml")
    spec = load_spec(tmp_path / "etl/p.yaml")
    assert (spec.name, spec.forecast.horizon, spec.build_model().transform) == ("Sales_2", 3, "log")
    assert (spec.source.value, spec.source.id, spec.source.date_order) == (("net: #1",), ("no",), "dmy")
    assert len(read_table(spec.folder / spec.source.path, spec.source).frame) == 140


def test_every_commented_example_is_valid(source, tmp_path):
    text = strd("init", source, "--id", "no", "-o", "-").stdout
    (tmp_path / "p.yaml").write_text(re.sub(r"(?m)^( *)# (?= *[a-z_]+:)", r"\1", text))
    spec = load_spec(tmp_path / "p.yaml")
    assert spec.forecast and spec.alerts and spec.schedule.cron and spec.checks.max_age
    assert spec.monitoring.false_alarms_per_year == 2 and spec.build_model().columns == ("temperature",)


def test_an_edited_file_is_not_lost(source, tmp_path):
    (tmp_path / "Sales_2.yaml").write_text("mine")
    assert "--force" in strd("init", source, "--id", "no", status=2).stderr
    assert "--id no" in strd("init", source, "--force", status=3).stderr
    assert (tmp_path / "Sales_2.yaml").read_text() == "mine"
    strd("init", source, "--id", "no", "--force")
    assert load_spec(tmp_path / "Sales_2.yaml").name == "Sales_2"
