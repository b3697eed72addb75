"""A study file, through the command and through Dagster."""

import hashlib
import json

import dagster as dg
import pandas as pd
import pytest
from click.testing import CliRunner

from str_pipeline.bench.document import Table
from str_pipeline.bench.study.assets import study_definitions
from str_pipeline.cli import main
from tests.pipeline.bench.studies import write_code, write_shops

CODE = (
    "def level(history, horizon): return [150] * horizon\ndef broken(history, horizon): raise KeyError('<b>')"
)
STUDY = """output: out
schedule: 0 6 * * 1
forecasting:
  data:
    - {path: shops.csv, horizon: 6}
  methods:
    - seasonal-naive
    - {use: "mine.py:level", name: "<i>50% & $1_|"}
    - mine.py:broken
"""


@pytest.fixture
def file(tmp_path, bench):
    """It is not in the working directory."""
    (folder := tmp_path / "paper").mkdir()
    write_shops(folder / "shops.csv")
    write_code(folder, CODE)
    (folder / "my shops.yaml").write_text(STUDY)
    return folder / "my shops.yaml"


def study(*arguments):
    return CliRunner().invoke(main, ["study", *map(str, arguments)], catch_exceptions=False)


@pytest.mark.slow
def test_the_command_writes_tables_plots_and_a_record_and_then_a_schedule_finds_a_worse_method(file):
    result, out = study(file, "--compute", "serial"), file.parent / "out"
    assert result.exit_code == 0, result.output
    assert (
        "broken failed in 3 fits, first at group shops, unique_id a, origin 2010-06-01: mine.py:4:"
        in result.stderr
    )
    assert pd.read_parquet(out / "forecasting.parquet").groupby("method")["error"].count().tolist() == [
        3,
        0,
        3,
    ]
    assert r"| \<i>50% \& \$1\_\| |" in result.stdout
    assert r"shops & $<$i$>$50\% \& \$1\_$|$ & 3 & " in (out / "tables/forecasting-accuracy.tex").read_text()
    page = (out / "study.html").read_text()
    assert "&lt;i&gt;50% &amp; $1_|" in page and "<i>" not in page and "<b>" not in page
    assert {path.suffix for path in out.glob("plots/forecasting.*")} == {".png", ".svg", ".pdf"}
    record = json.loads((out / "study.json").read_text())
    assert (record["file"], record["study"]["seed"], record["versions"]["pandas"]) == (
        STUDY,
        0,
        pd.__version__,
    )
    assert [*record["data_sha256"].values()] == [
        hashlib.sha256(file.with_name("shops.csv").read_bytes()).hexdigest()
    ]

    assert (out / "tables/forecasting-failures.tex").exists()
    file.write_text(STUDY.replace("    - mine.py:broken", "compute: {backend: serial}"))
    definitions = study_definitions(file)
    dg.Definitions.validate_loadable(definitions)
    assert [(each.cron_schedule, each.job_name) for each in definitions.schedules] == [
        ("0 6 * * 1", "study_my_shops")
    ]
    write_code(file.parent, CODE.replace("150", "300"))
    run = definitions.resolve_job_def("study_my_shops").execute_in_process()
    (check,) = run.get_asset_check_evaluations()
    assert not check.passed
    assert check.metadata["worse"].value.startswith("<i>50% & $1_| on shops is worse than in the last run by")
    assert run.asset_materializations_for_node("study_my_shops__forecasting")[0].metadata["reused"].value == 3
    assert not (out / "tables/forecasting-failures.tex").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("forecasting:", "forcasting:", ":3: forcasting: unknown key. Did you mean 'forecasting'?"),
        ("horizon: 6", "horizn: 6", ":5: forecasting.data[0].horizn: unknown key. Did you mean 'horizon'?"),
        ("horizon: 6", "horizon: 0", ":5: forecasting.data[0].horizon: give a number of steps"),
        ("horizon: 6", "horizon: h", "shops.csv has no column 'h'"),
        ("horizon: 6", "horizon: 6, series: z", "shops.csv has no series 'z'"),
        ("shops.csv", "shop.csv", ":5: forecasting.data[0]: "),
        (
            "- seasonal-naive",
            "- seasonal_naive",
            ":7: forecasting.methods[0]: There is no method 'seasonal_naive'. Did",
        ),
        ("py:broken", "py:broke", ":9: forecasting.methods[2]: Cannot load 'mine.py:broke'"),
        ("mine.py:broken", "{use: str, only: shop}", ":3: forecasting: `only` or `baseline` names 'shop'."),
        ("mine.py:broken", "seasonal-naive", "Two methods are called 'Seasonal naive'"),
        ("0 6 * * 1", "weekly", ":2: schedule.cron: 'weekly' is not a cron line"),
        ("horizon: 6}", "horizon: 6", "not valid YAML"),
        (STUDY, "output: out", ":1: a study needs at least one of the sections"),
    ],
)
def test_a_mistake_is_named_with_its_place_before_any_work(file, old, new, message):
    file.write_text(STUDY.replace(old, new))
    result = study(file)
    assert (result.exit_code, message in result.stderr) == (3, True), result.stderr
    assert not (file.parent / "out").exists()


def test_text_stays_text_in_markdown_and_latex():
    table = Table("", "", pd.DataFrame({"a_b": [r"[x](y) *z* _w_ \input{f} ~^#" + "\n`"]}))
    assert r"| [x\](y) \*z\* \_w\_ \\input{f} \~^# \` |" in table.markdown()
    assert (
        r"{[}x](y) {*}z{*} \_w\_ \textbackslash{}input\{f\} \textasciitilde{}\textasciicircum{}\# ` \\"
        in table.latex()
    )
