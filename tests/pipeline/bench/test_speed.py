"""The harness, not the speed: no test here depends on how long anything takes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from str_core import InputError
from str_pipeline.bench.speed import fleets, worker
from str_pipeline.bench.speed.rows import ROWS, select_rows
from str_pipeline.bench.speed.table import SpeedResults
from str_pipeline.bench.speed.worker import Timing
from str_pipeline.bench.speed.workloads import SOURCES, WORKLOADS, Workload
from str_pipeline.bench.text import duration


def timing(seconds, peak=3e8):
    return Timing(99, [seconds / 2, seconds, 50 * seconds], [seconds] * 3, peak, 2e8, None)


@pytest.mark.parametrize(
    ("one", "default", "verdict"),
    [(0.1, 0.15, "meets aim"), (0.1, 0.4, "meets must"), (0.1, 0.6, "MISSES must"), (0.1, None, "FAILED")],
)
def test_a_limit_must_hold_under_both_thread_settings(one, default, verdict):
    timings = {("mstl:daily", "one"): timing(2), ("mstl:daily", "default"): timing(2)}
    timings |= {("fit:daily", key): timing(s) for key, s in {"one": one, "default": default}.items() if s}
    (row,) = SpeedResults(select_rows(["daily"]), ["one", "default"], timings).targets().to_dict("records")
    assert row["one thread"] == "0.05 × (100 ms ÷ 2.00 s)"
    assert (row["must"], row["aim"], row["result"]) == ("0.25 ×", "0.08 ×", verdict)


def test_the_growth_of_memory_leaves_out_the_idle_process():
    timings = {("fit:two-years", "one"): timing(1, 2.1e8), ("fit:twenty-years", "one"): timing(11, 3.5e8)}
    table = SpeedResults(select_rows(["tenfold"]), ["one"], timings).targets()
    assert table["one thread"].tolist() == ["11 × (11.0 s ÷ 1.00 s)", "15 × (150 MB ÷ 10.0 MB)"]
    assert table["result"].tolist() == ["meets must", "MISSES must"]


def test_durations_never_use_exponents():
    assert [duration(s) for s in (0.00123, 1.0, 12.34, 1234.5)] == ["1.23 ms", "1.00 s", "12.3 s", "1,234 s"]


def test_thread_variables_are_all_set_or_all_removed(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    assert worker.environment("one")["OPENBLAS_NUM_THREADS"] == "1"
    assert not [name for name in worker.environment("default") if name in worker.THREAD_VARIABLES]


def test_the_warm_up_is_not_among_the_repeats(monkeypatch):
    monkeypatch.setitem(WORKLOADS, "echo", Workload(lambda _, repeat: lambda: repeat, 1))
    measured = worker.time_here("echo", 3, Path())
    assert (len(measured.wall), measured.figure) == (3, 3)


def test_rows_name_real_workloads_and_repeats_get_different_series():
    assert {workload for row in ROWS for workload in row.workloads} <= set(WORKLOADS)
    first, again, second = (SOURCES["half-hourly"].series(Path(), repeat) for repeat in (0, 0, 1))
    assert len(first) == 5520
    assert first.equals(again)
    assert not np.allclose(first, second)
    assert len({len(SOURCES["monthly-unshared"].series(Path(), repeat)) for repeat in range(16)}) == 16


@pytest.mark.parametrize("task", ["fit", "robust", "plain", "events", "refit", "mstl", "jumps", "augurs"])
def test_each_task_runs(task):
    assert len(worker.time_here(f"{task}:monthly", 1, Path()).wall) == 1


def test_a_fit_that_drops_a_cycle_is_not_timed():
    source = SOURCES["daily"]
    with pytest.raises(RuntimeError, match="has 1 cycles"):
        source.decompose(source.series(Path(), 0).iloc[:100])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_failing_workload_costs_only_its_own_row(bench, tmp_path):
    (tmp_path / "AEP_hourly.csv").write_text("Datetime,AEP_MW\n2004-12-31 01:00:00,1\n")
    result = bench(
        "speed", "monthly-unshared", "load", "demand", "--data", ".", "--threads", "one", "--repeats", 1
    )
    lines = {line.split()[1]: line for line in result.stdout.splitlines() if line.startswith("| ")}
    assert lines["monthly-unshared"].split("|")[3].split()[1] in ("ms", "s")
    assert "FAILED" in lines["load"]
    assert "ten years take 87,660" in result.stderr
    assert "Left out: demand need --data with a folder that holds electricity.csv" in result.stderr
    assert result.exit_code == 4


@pytest.mark.parametrize(("row", "message"), [("dayly", "No row is called"), ("paper-*", "need --data")])
def test_rows_that_cannot_be_measured_are_refused(bench, row, message):
    result = bench("speed", row)
    assert (result.exit_code, message in result.stderr) == (3, True)


def test_fleets_are_cut_from_the_monthly_series_that_are_long_enough(tmp_path):
    lengths = {"long": ("monthly", 144), "short": ("monthly", 60), "days": ("daily", 200)}
    parts = [
        pd.DataFrame(
            {"ds": pd.date_range("1990", periods=rows, freq="MS"), "y": np.arange(rows) + 0.0}
        ).assign(unique_id=name, group=group, horizon=12)
        for name, (group, rows) in lengths.items()
    ]
    pd.concat(parts).to_parquet(tmp_path / fleets.FLEET_FILE)
    assert fleets.of_many_lengths(tmp_path)["unique_id"].value_counts().to_dict() == {
        "long": 144,
        "short": 60,
    }
    fleet = fleets.of_equal_stamps(tmp_path).pivot(index="unique_id", columns="ds", values="y")
    assert fleet.shape == (1000, 120)
    assert fleet.iloc[:3, 0].tolist() == [0, 12, 24]
    pd.concat(parts[1:]).to_parquet(tmp_path / fleets.FLEET_FILE)
    with pytest.raises(InputError, match="has 120 rows"):
        fleets.of_equal_stamps(tmp_path)
