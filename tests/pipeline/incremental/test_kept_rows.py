"""The source may drop what has been read, so the pipeline's rows are the only copy."""

import shutil

import numpy as np
import pandas as pd
import pytest

from str_core import InputError
from str_pipeline.outputs import read_kept_rows, read_output
from str_pipeline.storage.rows import KeptRows
from tests.pipeline.harness import Pipeline, daily_fleet
from tests.pipeline.incremental.feeds import PLAIN, ParquetPipeline, at, during, hourly_fleet

pytestmark = pytest.mark.slow

FLEET = hourly_fleet(hours=320)


def hours(first, last, names="ab"):
    return FLEET[FLEET["ds"].between(at(first), at(last)) & FLEET["shop"].isin(list(names))]


def run(pipeline, *rows, **settings):
    pipeline.feed(pd.concat(rows))
    return pipeline.run(**settings)


def assert_rows(found, *expected):
    expected = pd.concat(expected).sort_values(["shop", "ds"])
    assert list(zip(found["unique_id"], found["ds"], strict=True)) == list(
        zip(expected["shop"], expected["ds"], strict=True)
    )
    np.testing.assert_array_equal(found["y"], expected["y"])


def assert_published(pipeline, *expected):
    assert_rows(read_output(pipeline.file, "components"), *expected)


def with_source(pipeline, **settings):
    pipeline.configure(source=pipeline.plain["source"] | settings)


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    pipeline = ParquetPipeline(tmp_path_factory.mktemp("started"), hours(0, 298), **PLAIN)
    pipeline.run()
    run(pipeline, hours(0, 299))
    return pipeline.folder


@pytest.fixture
def pipeline(started, tmp_path):
    """It has read the hours up to 299. The source now has only the next two."""
    shutil.copytree(started, tmp_path, symlinks=True, dirs_exist_ok=True)
    return ParquetPipeline(tmp_path, hours(300, 301), **PLAIN)


@pytest.mark.parametrize("change", [0, 0.5], ids=["sent again", "revised"])
def test_one_old_row_beside_new_ones_removes_nothing(pipeline, change):
    fleet = hours(0, 301).assign(y=FLEET["y"] + change * during(FLEET, "a", 270))
    for _ in range(2):  # The second run finds the same rows on both sides of those that were dropped.
        run(pipeline, fleet[(fleet["ds"] >= at(300)) | during(fleet, "a", 270)])
        assert_published(pipeline, fleet)
        assert "missing" not in set(pipeline.table("anomalies")["kind"])


def test_a_late_row_that_outlasts_newer_ones_in_the_source_is_no_witness(pipeline):
    run(pipeline, hours(301, 301))
    run(pipeline, hours(300, 303))
    run(pipeline, hours(300, 300), hours(302, 304))  # It drops its rows in the order of their arrival.
    assert_published(pipeline, hours(0, 304))


def test_a_row_is_removed_only_where_the_source_shows_it(pipeline):
    without_one = FLEET[~during(FLEET, "a", 290) & (FLEET["ds"] <= at(300))]
    run(pipeline, without_one)
    assert_published(pipeline, without_one)
    run(pipeline, without_one[without_one["ds"] <= at(295)])  # As while it is being written.
    assert_published(pipeline, without_one)


def test_a_mistyped_date_goes_once_the_source_has_corrected_it(pipeline):
    mistyped = hours(300, 300, "a").assign(ds=at(9_000))
    assert "Check its date" in str(run(pipeline, hours(0, 299), mistyped)["notes"])
    assert "Check its date" not in str(run(pipeline, hours(0, 300))["notes"])
    assert_rows(read_kept_rows(pipeline.file), hours(0, 300))


@pytest.mark.parametrize(
    "lost", ["latest", "state/*/index.parquet", "state/*/parts.json", "state", "runs", "rows/*/*.index.*"]
)
def test_the_rows_outlast_the_loss_of(pipeline, lost):
    for path in pipeline.out.glob(lost):
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
    pipeline.run()
    assert_published(pipeline, hours(0, 301))
    assert ("tuned" in pipeline.actions().values()) == lost.startswith("state")


def test_a_damaged_page_costs_neither_rows_nor_fits(pipeline):
    (page,) = pipeline.out.glob("state/parts/*.page.*")
    page.write_bytes(page.read_bytes()[:-9])
    assert page.name in str(run(pipeline, hours(299, 299))["notes"])
    assert_published(pipeline, hours(0, 299))
    assert set(pipeline.actions().values()) == {"scored"}


def test_an_override_of_the_model_is_fitted_to_the_kept_rows(pipeline):
    pipeline.configure(overrides=[{"match": {"shop": "a"}, "model": PLAIN["model"] | {"transform": "log"}}])
    pipeline.run()
    assert pipeline.actions() == {"a": "tuned", "b": "scored"}
    assert_rows(read_kept_rows(pipeline.file), hours(0, 301))
    assert len(pipeline.table("components")) == 604


def test_a_new_mark_for_missing_values_covers_the_kept_rows_and_can_be_taken_back(pipeline):
    mark = FLEET["y"][5]
    with_source(pipeline, missing=str(mark))
    pipeline.run()
    assert_published(pipeline, hours(0, 301).replace({"y": {mark: np.nan}}))
    with_source(pipeline, missing=[])
    pipeline.run()
    assert_published(pipeline, hours(0, 301))


def test_a_new_mark_for_zero_fills_the_gaps_that_the_source_still_has(tmp_path):
    fleet = daily_fleet(["a"], 33)
    written = fleet.assign(y=fleet["y"].astype(str).mask(fleet.index == 10, "-"))
    source = {"path": "shops.csv", "id": "shop", "incremental": {"lookback": "2d"}}
    pipeline = Pipeline(tmp_path, written[:31], source=source, model={"terms": [{"kind": "trend"}]})
    pipeline.run()
    with_source(pipeline, zero="-")
    run(pipeline, written[5:])
    assert_published(pipeline, fleet.assign(y=fleet["y"].mask(fleet.index == 10, 0.0)))


def test_what_was_inferred_from_the_whole_history_holds_for_the_rows_that_are_left(tmp_path):
    fleet = daily_fleet(["a"], 33)
    written = fleet.assign(ds=fleet["ds"].dt.strftime("%d/%m/%Y"))
    source = {"path": "shops.csv", "id": "shop", "incremental": {"lookback": "2d"}}
    pipeline = Pipeline(tmp_path, written[:31], source=source, model={"terms": [{"kind": "trend"}]})
    pipeline.run()
    with_source(pipeline, missing="-999")
    run(pipeline, written[31:32])  # Alone, 01/02/2024 could be in January.
    assert_published(pipeline, fleet[:32])


def test_a_covariate_that_the_model_gains_or_loses_costs_no_row(pipeline):
    priced = FLEET.assign(price=np.random.default_rng(0).normal(size=len(FLEET)))
    terms = [*PLAIN["model"]["terms"], {"kind": "static_covariate", "column": "price"}]
    pipeline.configure(model={"terms": terms})
    assert run(pipeline, priced[priced["ds"] <= at(300)])["failed"] == 0
    pipeline.configure(**PLAIN)
    run(pipeline, hours(300, 301))
    kept = read_kept_rows(pipeline.file)
    assert_rows(kept, hours(0, 301))
    assert list(kept["price"].dropna()) == list(priced["price"][priced["ds"] <= at(300)])


def test_rows_of_another_meaning_are_neither_mixed_in_nor_lost(pipeline):
    with_source(pipeline, value="z")
    other = FLEET.assign(z=FLEET["y"] + 1_000)
    with pytest.raises(InputError, match=r"cannot join .* Undo the change"):
        run(pipeline, other[other["ds"] >= at(300)])
    assert "until you delete it" in str(run(pipeline, other)["notes"])
    assert_published(pipeline, other.assign(y=other["z"]))
    with_source(pipeline, value="y")
    run(pipeline, hours(300, 319))
    assert_published(pipeline, FLEET)


def test_accepting_a_loss_or_turning_the_setting_off_deletes_no_row(pipeline):
    pipeline.configure(checks={"max_lost_share": 1})
    with_source(pipeline, incremental=None)
    assert run(pipeline, hours(200, 299))["rows"] == 200
    with_source(pipeline, incremental={"lookback": "2d"})
    run(pipeline, hours(300, 301))
    assert_published(pipeline, hours(0, 301))


def test_only_the_documented_command_shortens_the_rows(pipeline):
    assert "no longer in the source" in str(run(pipeline, hours(100, 301), reread=True)["notes"])
    assert_published(pipeline, hours(0, 301))
    pipeline.configure(checks={"max_lost_share": 1})
    run(pipeline, hours(100, 301, "a"), reread=True)
    assert_rows(read_kept_rows(pipeline.file), hours(100, 301, "a"))


def test_a_series_has_all_its_rows_after_any_absence(tmp_path):
    fleet = daily_fleet(days=520)
    is_away = (fleet["shop"] == "b") & fleet["ds"].between("2024-10-27", "2025-05-24")
    pipeline = ParquetPipeline(tmp_path, fleet, model={"robust": False, "periods": ["week"]})
    run(pipeline, fleet, as_of="2024-10-26", live=True)
    for day in ("2024-10-27", "2025-02-10", "2025-05-24"):
        run(pipeline, fleet[fleet["shop"] == "a"], as_of=day, live=True)
    assert pipeline.actions().keys() == {"a"}
    run(pipeline, fleet[fleet["ds"] > "2025-05-24"], as_of="2025-06-03", live=True)
    assert_published(pipeline, fleet[~is_away])


@pytest.mark.parametrize(("step", "lag"), [("MS", 1), ("D", 40)])
def test_a_series_that_is_always_delivered_late_is_read(tmp_path, step, lag):
    fleet = daily_fleet(days=103).assign(ds=[*pd.date_range("2010-01-01", periods=103, freq=step)] * 2)
    pipeline = ParquetPipeline(tmp_path, fleet, model={"terms": [{"kind": "trend"}]})
    for prompt, late in ((100, 100), (101, 100), (101, 101), (102, 101), (102, 102)):
        rows = fleet.head(prompt), fleet[fleet["shop"] == "b"].head(late - lag)
        run(pipeline, *rows)
        assert_published(pipeline, *rows)


def test_a_series_that_sends_nothing_stays_unless_the_source_has_clearly_lost_it(pipeline):
    run(pipeline, hours(300, 301, "a"), hours(280, 280, "a").assign(y=100.0))
    assert pipeline.actions().keys() == {"a", "b"}
    run(pipeline, hours(0, 302))
    run(pipeline, hours(0, 303, "a"))
    assert pipeline.actions().keys() == {"a"}
    assert_rows(read_kept_rows(pipeline.file), hours(0, 303, "a"), hours(0, 302, "b"))


def test_a_source_that_drops_its_rows_may_be_empty(pipeline):
    pipeline.run()
    assert run(pipeline, hours(0, 0))["actions"] == {"reused": 2}


def test_rows_are_kept_though_they_have_not_settled_or_the_run_is_blocked(pipeline):
    with_source(pipeline, settle="1h")
    assert run(pipeline, hours(300, 301), as_of=str(at(301.5)), live=True)["rows"] == 600
    pipeline.configure(compute={"max_series_rows": 10})
    with pytest.raises(InputError, match="2 of 2 series failed"):
        run(pipeline, hours(302, 303))
    pipeline.configure(compute={})
    run(pipeline, hours(304, 304))
    assert_published(pipeline, hours(0, 304))


def test_buckets_whose_events_were_dropped_do_not_become_zero(tmp_path):
    events = pd.concat([hours(0, 60, "a"), hours(0, 60, "a").assign(ds=FLEET["ds"] + pd.Timedelta("30min"))])
    source = {"resample": {"every": "1h"}, "incremental": {"lookback": "6h"}}
    pipeline = ParquetPipeline(tmp_path, events[events["ds"] < at(58)], source=source, **PLAIN)
    pipeline.run()
    run(pipeline, events[events["ds"] >= at(40.5)], reread=True)  # It begins in the middle of a bucket.
    run(pipeline, events[events["ds"] >= at(59)])
    assert_published(pipeline, hours(0, 60, "a").assign(y=2 * FLEET["y"]))


def test_a_backfill_sees_the_kept_rows_and_leaves_them_alone(pipeline):
    assert_rows(pipeline.table("components", pipeline.run(as_of=str(at(250)))["run_id"]), hours(0, 250))
    assert_rows(read_kept_rows(pipeline.file), hours(0, 299))


def test_a_damaged_file_of_rows_stops_the_run_until_it_is_restored_or_given_up(pipeline):
    (part,) = pipeline.out.glob("rows/*/*.settled.*")
    content = part.read_bytes()
    part.write_bytes(content[:-9])
    with pytest.raises(InputError, match=rf"{part.name} is missing or damaged.*Restore it"):
        pipeline.run()
    part.write_bytes(content)
    pipeline.run()
    assert_published(pipeline, hours(0, 301))

    for part in pipeline.out.glob("rows/*/*.recent.*"):
        part.unlink()
    pipeline.configure(checks={"max_lost_share": 1})
    run(pipeline, hours(200, 302), reread=True)
    assert_published(pipeline, hours(200, 302))


def test_superseded_files_of_rows_are_removed(pipeline):
    for hour in range(300, 303):
        run(pipeline, hours(hour, hour))
    kept = KeptRows.newest(pipeline.store)
    files = {file.relative_to(pipeline.out).as_posix() for file in pipeline.out.glob("rows/*/*")}
    assert files == {kept.index, *kept.parts} and len(kept.parts) <= 3


@pytest.mark.parametrize("damage", ["cut short", "overwritten"])
def test_a_damaged_published_part_is_made_afresh(pipeline, damage):
    before = pipeline.table("components")
    for file in (*pipeline.out.glob("parts/*.components.*"), *pipeline.out.glob("latest/anomalies.parquet")):
        content = file.read_bytes()
        file.write_bytes(content[:-9] if damage == "cut short" else content[:9] + bytes(400) + content[409:])
    (bundle, *_) = pipeline.out.glob("latest/report/series/????????????????.js")
    page = bundle.read_bytes()
    bundle.write_bytes(page[::-1])
    manifest = run(pipeline, hours(299, 299))
    assert manifest["actions"] == {"reused": 2} and "Published parts are missing" in str(manifest["notes"])
    pd.testing.assert_frame_equal(read_output(pipeline.file, "components"), before)
    assert "event_id" in read_output(pipeline.file, "anomalies") and bundle.read_bytes() == page


def test_parts_stay_while_a_run_that_may_list_them_has_a_damaged_manifest(pipeline):
    old = pipeline.store.run_ids()[0]
    manifest, before = pipeline.out / "runs" / old / "manifest.json", pipeline.table("components", old)
    content = manifest.read_bytes()
    manifest.write_bytes(content[:50])
    pipeline.run()
    manifest.write_bytes(content)
    pd.testing.assert_frame_equal(pipeline.table("components", old), before)
