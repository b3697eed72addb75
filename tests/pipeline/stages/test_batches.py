"""A source that is read in pieces and batches gives what it gives when it is read at once."""

import gzip

import pandas as pd
import pytest

from str_core import InputError
from str_pipeline.connectors.sources import read_source
from tests.pipeline.harness import Pipeline, daily_fleet

NAMES = ["a", "b", 'two\nlines, "quoted"', "d", "e"]


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr("str_pipeline.reading.pieces.PIECE_BYTES", 700)
    monkeypatch.setattr("str_pipeline.reading.pieces.PIECE_ROWS", 30)


WRITERS = {
    "csv": lambda fleet: fleet.to_csv(index=False).encode(),
    # Only the later pieces show that the day comes first.
    "day first": lambda fleet: (
        b"Sales\n\n" + fleet.to_csv(index=False, sep=";", date_format="%d/%m/%Y").encode()
    ),
    "gzip": lambda fleet: gzip.compress(fleet.to_csv(index=False, lineterminator="\r\n").encode()),
    "json lines": lambda fleet: fleet.to_json(orient="records", lines=True, date_format="iso").encode(),
    "parquet": lambda fleet: fleet.to_parquet(row_group_size=70),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_each_series_is_whole_in_one_batch(pipeline, kind):
    fleet = daily_fleet(NAMES, 40).round({"y": 2})
    (pipeline.folder / "shops.csv").write_bytes(WRITERS[kind](fleet.sort_values("ds", kind="stable")))
    pipeline.configure(compute={"batch_rows": 90})
    frames = [table.frame for table in read_source(pipeline.spec).batches]
    assert [len(frame) for frame in frames] == [80, 80, 40]
    expected = fleet.sort_values(["shop", "ds"]).to_numpy().tolist()
    assert pd.concat(frames)[list(fleet)].to_numpy().tolist() == expected


def test_faults_keep_their_row_and_fail_only_their_series(pipeline):
    fleet = daily_fleet(list("abc"), 60).astype({"y": object})
    fleet.loc[150, "y"] = "oops"
    pipeline.feed(fleet)
    pipeline.configure(compute={"batch_rows": 60}, model={"robust": False})
    pipeline.run()
    assert pipeline.actions() == {"a": "tuned", "b": "tuned", "c": "none"}
    assert "row 152 of" in pipeline.table("status")["reason"].iloc[2]
    pipeline.feed(fleet.assign(y=fleet["y"].mask(fleet["ds"] == "2024-02-01", "oops")))
    with pytest.raises(InputError, match="oops"):
        pipeline.run()


def test_zeros_reach_the_newest_event_of_any_batch(tmp_path):
    events = daily_fleet(days=60).query("shop == 'b' or ds < '2024-02-20'")
    source = {"path": "shops.csv", "time": "ds", "id": "shop", "resample": {"every": "1d", "how": "count"}}
    tables = []
    for rows in (50, 1_000):
        pipeline = Pipeline(
            tmp_path / str(rows), events.drop(columns="y"), source=source, compute={"batch_rows": rows}
        )
        pipeline.run()
        tables.append(pipeline.table("components"))
    pd.testing.assert_frame_equal(*tables)
    assert len(tables[0]) == 120


def test_a_source_that_cannot_be_split_is_refused_as_soon_as_it_has_too_many_rows(pipeline, monkeypatch):
    monkeypatch.setattr("str_pipeline.reading.pieces.PIECE_ROWS", 30)
    monkeypatch.setattr("str_pipeline.reading.limits.MAX_ROWS", 50)
    daily_fleet(["a"]).to_parquet(pipeline.folder / "shops.parquet")
    pipeline.configure(source={"path": "shops.parquet", "time": "ds", "value": "y"})
    with pytest.raises(InputError, match="has 60 rows; the limit is 50"):
        read_source(pipeline.spec)
