"""What methods see, how they fail, and what is done again."""

import pandas as pd
import pytest

from tests.pipeline.bench.studies import sales, scored, write_code, write_shops

LAST = "def last(history, horizon): return pd.DataFrame({'forecast': [history.iloc[-1]] * horizon})\n"


def forecasts(folder, methods, names="ab", origins=1, **settings):
    path = folder / "shops.csv"
    data = {"path": path if path.exists() else write_shops(path, names), "horizon": 6}
    return scored(folder, forecasting={"data": data, "methods": methods, "origins": origins}, **settings)


def test_a_method_can_reach_neither_the_held_out_rows_nor_the_next_methods_data(tmp_path):
    mine = write_code(
        tmp_path,
        f"""{LAST}
import gc
def cheat(history, horizon):
    root = history.to_numpy()
    while isinstance(root.base, np.ndarray):
        root = root.base
    assert root.size == len(history) == 114
    series = [each for each in gc.get_objects() if isinstance(each, pd.Series) and each.name == "y"]
    assert not any({sales(0).iloc[-1]} in each.to_numpy() for each in series)
    history.iloc[:] = 0
    return np.zeros(horizon)
""",
    )
    table = forecasts(tmp_path, mine("cheat", "last"), "a").table
    y = sales(0)
    assert table["failure"].isna().all(), table["failure"].tolist()
    scale = y[:-6].diff(12).abs().mean()
    assert table["error"].tolist() == pytest.approx(
        [y[-6:].mean() / scale, (y[-6:] - y.iloc[-7]).abs().mean() / scale]
    )


@pytest.mark.slow
def test_each_fault_of_a_method_is_named_and_spares_the_others(tmp_path):
    mine = write_code(
        tmp_path,
        f"""{LAST}
import os, sys, time
def raises(history, horizon): return 1 / 0
def exits(history, horizon): sys.exit("enough")
def hangs(history, horizon): time.sleep(600)
def dies(history, horizon): os._exit(1)
def short(history, horizon): return last(history, horizon - 1)
def misnamed(history, horizon): return last(history, horizon).add_prefix("my_")
def silent(history, horizon): pass
def gappy(history, horizon): return last(history, horizon).shift()
def lopsided(history, horizon): return last(history, horizon).assign(forecast_lower=0)
def crossed(history, horizon): return lopsided(history, horizon).assign(forecast_upper=-1)
def needy(history, horizon): import no_such_package
""",
    )
    reasons = {
        "raises": "mine.py:6: ZeroDivisionError: division by zero",
        "exits": "mine.py:7: SystemExit: enough",
        "hangs": "It did not finish within the study's timeout of 2 s.",
        "dies": "It ended its worker process.",
        "short": "Its 'forecast' must have 6 rows, but has the shape (5,).",
        "misnamed": "It must return a DataFrame of forecast, but returned the columns my_forecast.",
        "silent": "It must return a DataFrame of forecast, but returned a NoneType.",
        "gappy": "Its 'forecast' is missing or infinite in row 1.",
        "lopsided": "Its 'forecast_upper' must have 6 rows, but has the shape (0,).",
        "crossed": "Its 'forecast_lower' is above its upper bound.",
        "needy": "mine.py:16: ModuleNotFoundError: No module named 'no_such_package'",
    }
    table = forecasts(
        tmp_path, [*mine(*reasons), "absent.models:Best", *mine("last")], "a", timeout="2s"
    ).table
    absent = "It is not installed: ModuleNotFoundError: No module named 'absent'."
    assert table["failure"].fillna("").tolist() == [*reasons.values(), absent, ""]
    assert table["error"].count() == 1


def test_a_method_that_keeps_timing_out_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr("str_pipeline.bench.study.engine.TIMED_OUT", "mine.py")
    mine = write_code(tmp_path, f"{LAST}def stuck(history, horizon): raise RuntimeError")
    table = forecasts(tmp_path, mine("stuck", "last"), "abcde").table
    assert table["failure"].dropna().str.contains("not tried again").tolist() == [False] * 3 + [True] * 2
    assert table["error"].count() == 5


@pytest.mark.slow
def test_workers_give_the_same_numbers_even_for_a_random_method(tmp_path):
    code = """
import random
own = np.random.default_rng(0)
def noisy(history, horizon):
    return own.normal(size=horizon) + np.random.normal(size=horizon) + random.random()
"""
    tables = []
    for name in ("serial", "pool", "dask"):
        (folder := tmp_path / name).mkdir()
        table = forecasts(folder, write_code(folder, code)("noisy"), origins=3, backend=name).table
        tables.append(table.drop(columns=["method", "seconds", "cpu_seconds"]))
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0])
    assert tables[0]["error"].nunique() == 6


def test_only_new_damaged_or_edited_work_is_done_again(tmp_path):
    def run(code, *names, **settings):
        done = forecasts(tmp_path, write_code(tmp_path, code)(*names), **settings)
        return done.fits - done.reused

    level = "def level(history, horizon): return [guess()] * horizon\ndef guess(): return 100\n"
    assert run(LAST, "last") == 2
    assert run(f"# A comment.\nimport json\n{LAST}{level}", "last", "level") == 2
    assert run(LAST + level, "last", "level") == 0
    next((tmp_path / "checkpoints").iterdir()).write_text('{"err')
    assert run(LAST + level, "last", "level") == 1
    assert run(LAST + level, "last", "level", origins=2) == 4
    assert run(LAST + level, "last", "level", seed=1) == 4
    rows = pd.read_csv(tmp_path / "shops.csv", dtype=str)
    rows.loc[0, "sales"] = "99"
    rows.to_csv(tmp_path / "shops.csv", index=False)
    assert run(LAST + level, "last", "level") == 2
    assert run(LAST + level.replace("100", "101"), "last", "level") == 2


@pytest.mark.slow
def test_an_edit_to_a_file_that_the_method_imports_is_noticed(tmp_path):
    mine = write_code(
        tmp_path, "from my_level import LEVEL\ndef level(history, horizon): return [LEVEL] * horizon"
    )
    errors = []
    for level in (0, 150):
        (tmp_path / "my_level.py").write_text(f"LEVEL = {level}")
        errors += forecasts(tmp_path, mine("level"), "a").table["error"].tolist()
    assert errors[0] > 5 * errors[1]
