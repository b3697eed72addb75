"""`strd impact` gives what the function does, from wide and long files."""

import pandas as pd
import pytest

import str_core
from tests.core.counterfactuals.markets import START, market
from tests.pipeline.cli.shell import printed, saved, strd

SALES, _, _, CONTROLS = market()
NAME = "<b>south</b>"
WIDE = pd.DataFrame({"north": SALES, NAME: CONTROLS["shop 0"]}).rename_axis("day").reset_index()
LONG = WIDE.melt("day", var_name="shop", value_name="sales")


@pytest.fixture(scope="module")
def result():
    return str_core.impact(WIDE, START, "2023-06-10", [NAME], placebos=2)


@pytest.mark.parametrize(
    ("frame", "flags"),
    [
        (WIDE, ["--control", NAME, "--from", "2023-06"]),
        (WIDE, ["--wide", "--series", "north", "--all-controls", "--start", START]),
        (LONG, ["--id", "shop", "--series", "north", "--control", NAME, "--from", START]),
    ],
)
def test_each_layout_gives_the_table_and_sentence_of_the_function(frame, flags, result, tmp_path):
    done = strd("impact", saved(frame, tmp_path / "shops.csv"), *flags, "--to", "2023-06-10", "--placebos", 2)
    expected = result.to_frame().reset_index(drop=True)
    pd.testing.assert_frame_equal(printed(done).drop(columns="ds"), expected, rtol=1e-5)
    assert str(result) in done.stderr


def test_the_report_holds_the_plot_placebos_controls_and_warnings(tmp_path):
    file = saved(WIDE.assign(flat=1), tmp_path / "shops.csv")
    outputs = ["--report", tmp_path / "impact.html", "--plot", tmp_path / "impact.png"]
    done = strd(
        "impact", file, "--from", START, "--control", NAME, "--control", "flat", "--placebos", 2, *outputs
    )
    page = (tmp_path / "impact.html").read_text(encoding="utf-8")
    assert (
        "a clear effect" in page
        and "data:image/png;base64,iVBOR" in page
        and "2023-05-18 to 2023-05-31" in page
    )
    assert "&lt;b&gt;south" in page and NAME not in page
    assert "for having no change" in page and "Warning: The fit leaves out the control 'flat'" in done.stderr
    assert (tmp_path / "impact.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("frame", "flags", "status", "message"),
    [
        (WIDE, [], 2, "Say when the intervention began"),
        (WIDE, ["--from", START, "--all-controls"], 2, "needs --id or --wide"),
        (WIDE, ["--from", START, "--value", "north", "--control", "west"], 3, "'west', which the data lacks"),
        (WIDE, ["--from", "June", "--value", "north"], 3, "--from is 'June'"),
        (LONG, ["--from", START, "--id", "shop"], 2, "Name the treated one"),
        (LONG, ["--from", START, "--id", "shop", "--series", "nort"], 3, "Did you mean 'north'"),
    ],
)
def test_mistakes_are_named(frame, flags, status, message, tmp_path):
    assert message in strd("impact", saved(frame, tmp_path / "shops.csv"), *flags, status=status).stderr


def test_series_with_numbered_times_and_ragged_ends_are_matched_by_time(tmp_path):
    wide = WIDE.assign(day=range(1, len(WIDE) + 1))
    long = wide.melt("day", var_name="shop", value_name="sales").iloc[2:-2]
    flags = ["--time", "day", "--id", "shop", "--series", "north", "--all-controls", "--placebos", 0]
    done = strd("impact", saved(long, tmp_path / "shops.csv"), *flags, "--from", 121, "--to", 130)
    assert str(str_core.impact(wide[2:], 121, 130, [NAME], time="day", placebos=0)) in done.stderr
