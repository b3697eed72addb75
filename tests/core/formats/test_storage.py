import io
import json
import math
import pickle
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml

import str_core
from str_core import (
    AR,
    AutoModel,
    CustomCycle,
    Easter,
    FlexibleCovariate,
    Fourier,
    Holidays,
    InputError,
    KFold,
    KnownCovariance,
    Model,
    Seasonal,
    SeasonalCovariate,
    SplineTrend,
    StaticCovariate,
    Trend,
    WorkingDays,
    decompose,
)
from str_core.seasons import holidays
from tests.memory import at_most_two_more_gigabytes

COUNT = 130
INDEXES = [
    pd.RangeIndex(COUNT),
    pd.Index(np.arange(COUNT) / 12 + 2000, name="year"),
    pd.period_range("2000Q1", periods=COUNT, freq="Q-JUN"),
    pd.date_range("2024-04-05", periods=COUNT, freq="h", tz="Australia/Melbourne", name="when"),
    pd.date_range("2024-04-05", periods=COUNT, freq="h", tz="+05:30", unit="s"),
    pd.bdate_range("2024-01-01", periods=COUNT, unit="ns"),
    pd.date_range("2024-01-01", periods=COUNT).strftime("%Y-%m-%d"),
    pd.Index(pd.date_range("2024-01-01", periods=COUNT).date),
]
MODELS = [
    Model(
        [Trend(tt=math.inf), Seasonal(WorkingDays(holidays=["2024-03-29"]), tt=0)], timezone="Europe/Paris"
    ),
    Model(
        [SplineTrend(), Fourier("day", 2), StaticCovariate("x", power=2)], remainder=AR(2), transform="boxcox"
    ),
    Model(
        [Trend(spacing="12h"), FlexibleCovariate("x"), SeasonalCovariate("x", 6)],
        criterion=KFold(3, 4),
        weights="x",
    ),
    Model(
        [Trend(), Seasonal(CustomCycle("p", [[0, 3]], [0, 1, 3])), Holidays("DE"), Easter(1)], transform="log"
    ),
    Model(
        [Trend()],
        remainder=KnownCovariance.from_covariance(np.eye(COUNT) + 0.1),
        exclude=[("2024-03-28", "2024-03-28")],
    ),
]


def values():
    y = 9 + np.sin(np.arange(COUNT)) + np.random.default_rng(0).normal(0, 0.3, COUNT)
    y[[7, 50]] = np.nan
    return y


def reloaded(fit):
    file = io.BytesIO()
    fit.save(file)
    return str_core.load(io.BytesIO(file.getvalue()))


def assert_same(fit, other, future=None):
    pd.testing.assert_frame_equal(other.to_frame(), fit.to_frame(), check_freq=False)
    pd.testing.assert_frame_equal(other.forecast(4, future), fit.forecast(4, future))
    assert (other.model, other.search, other.summary()) == (fit.model, fit.search, fit.summary())


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_saved_fit_keeps_its_stamps(index):
    fit = decompose(pd.Series(values(), index))
    assert_same(fit, reloaded(fit))


@pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))
def test_every_kind_of_model_survives_yaml_and_a_saved_fit(model):
    assert Model.from_dict(yaml.safe_load(yaml.safe_dump(model.to_dict()))) == model
    frame = pd.DataFrame({"t": pd.date_range("2024-03-27", periods=COUNT, freq="h"), "y": values()})
    frame["x"], frame["p"] = np.random.default_rng(1).uniform(1, 2, (2, COUNT))
    fit = model.fit(frame, time="t", value="y")
    assert_same(fit, reloaded(fit), {"x": [1.0] * 4, "p": [2.0] * 4})


def test_file_is_open_repeatable_and_also_serves_for_pickling(tmp_path):
    fit = decompose(values(), periods=[6.28])
    for name in ("a", "b"):
        decompose(values(), periods=[6.28]).save(tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]
    with zipfile.ZipFile(tmp_path / "a") as archive:
        assert json.loads(archive.read("fit.json"))["format_version"] == 3
        np.testing.assert_array_equal(pd.read_parquet(archive.open("rows.parquet"))["value"], values())
    assert_same(fit, pickle.loads(pickle.dumps(fit)))


def test_saved_fit_keeps_holidays_that_a_later_calendar_moves(tmp_path, monkeypatch):
    series = pd.Series(values(), pd.date_range("2024-03-01", periods=COUNT))
    series[["2024-03-29", "2024-04-01", "2024-05-01", "2024-05-09"]] -= 5
    fit = decompose(series, holidays="DE")
    fit.save(tmp_path / "fit")
    table, published = fit.to_frame(), holidays._published

    def moved(*years):
        calendar = published(*years)
        return calendar._replace(days=tuple((day + 1, name) for day, name in calendar.days))

    monkeypatch.setattr(holidays, "_published", moved)
    loaded = reloaded(str_core.load(tmp_path / "fit"))
    pd.testing.assert_frame_equal(loaded.to_frame(), table, check_freq=False)
    # Years that the file does not hold come from the calendar of the day.
    later = loaded.to_frame(new=pd.to_datetime(["2024-05-01", "2027-05-01", "2027-05-02"]))
    assert (later["effect_holidays"] < -2).tolist() == [True, False, True]


def test_file_whose_fitted_values_come_out_differently_is_refused(tmp_path):
    decompose(values()).save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as old, zipfile.ZipFile(tmp_path / "edited", "w") as new:
        description = json.loads(old.read("fit.json"))
        new.writestr("fit.json", json.dumps(description | {"scale": description["scale"] * 1.01}))
        for name in ("rows.parquet", "coefficients.parquet"):
            new.writestr(name, old.read(name))
    with pytest.raises(InputError, match="no longer gives the fitted values"):
        str_core.load(tmp_path / "edited")


@pytest.mark.parametrize(
    ("member", "cells", "groups", "message"),
    [
        ("rows.parquet", lambda: pa.nulls(10**7, pa.float64()), 50, "500,000,000 rows"),
        ("coefficients.parquet", lambda: pa.nulls(10**7, pa.float64()), 11, "110,000,000 rows"),
        (
            "rows.parquet",
            lambda: pa.DictionaryArray.from_arrays([0] * 1000, ["x" * 10**7]),
            1,
            "10,000,000,000 bytes",
        ),
    ],
)
def test_a_small_file_that_claims_a_huge_table_is_refused_unread(tmp_path, member, cells, groups, message):
    table = pa.table({"value": cells()})
    pq.write_table(
        table, group := io.BytesIO(), row_group_size=len(table), compression="zstd", store_schema=False
    )
    footer = pq.read_metadata(group)
    for _ in range(groups - 1):
        footer.append_row_groups(pq.read_metadata(group))
    footer.write_metadata_file(end := io.BytesIO())
    decompose(values()).save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as old, zipfile.ZipFile(tmp_path / "edited", "w") as new:
        for name in old.namelist():
            new.writestr(name, group.getvalue() + end.getvalue() if name == member else old.read(name))
    assert (tmp_path / "edited").stat().st_size < 50_000
    with at_most_two_more_gigabytes(), pytest.raises(InputError, match=f"damaged: it claims {message}"):
        str_core.load(tmp_path / "edited")


def test_a_saved_fit_that_was_compressed_opens_unless_it_expands_too_far(tmp_path, monkeypatch):
    decompose(values()).save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as old, zipfile.ZipFile(tmp_path / "small", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name) + b" " * 10**6 * (name == "fit.json"), zipfile.ZIP_DEFLATED)
    assert str_core.load(tmp_path / "small").nobs == str_core.load(tmp_path / "fit").nobs
    monkeypatch.setattr("str_core.formats.files.MOST_EXPANDED_BYTES", 10**5)
    with pytest.raises(InputError, match=r"it claims 1,0\d\d,\d+ bytes"):
        str_core.load(tmp_path / "small")


def test_a_flipped_bit_in_the_zip_headers_is_harmless_or_reported_as_damage():
    Model([Trend(tt=np.inf)]).fit(np.arange(9.0) ** 2).save(file := io.BytesIO())
    content, refusals = file.getvalue(), []
    for place in [*range(40), *range(len(content) - 210, len(content))]:
        for bit in (1, 8, 128):
            (damaged := bytearray(content))[place] ^= bit
            try:
                str_core.load(io.BytesIO(damaged))
            except InputError as error:
                refusals.append(str(error))
    assert refusals and all("damaged" in text for text in refusals)


def test_a_fit_can_be_saved_under_the_longest_name(tmp_path):
    decompose(values()).save(path := tmp_path / ("a" * 255))
    assert list(tmp_path.iterdir()) == [path]


def test_foreign_damaged_and_newer_files_are_refused(tmp_path):
    decompose(values()).save(path := tmp_path / "fit")
    for content in (
        b"",
        pickle.dumps([1]),
        path.read_bytes()[:-40],
        path.read_bytes().replace(b"trend", b"trent"),
    ):
        with pytest.raises(InputError, match="not a saved fit"):
            str_core.load(io.BytesIO(content))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "fit.json", json.dumps({"format": "str-fit", "format_version": 99, "library_version": "7.0"})
        )
    with pytest.raises(InputError, match=r"Upgrade to release 7\.0"):
        str_core.load(path)


@pytest.mark.parametrize(
    ("plain", "message"),
    [
        (
            {"terms": [{"kind": "trend"}, {"kind": "seasonal", "cycel": 7}]},
            r"terms\[1\].*Did you mean 'cycle'",
        ),
        ({"terms": [{"kind": "trnd"}]}, r"terms\[0\].*Did you mean 'trend'"),
        ({"terms": [{"kind": "seasonal"}]}, "needs the key 'cycle'"),
        ({"terms": [{"kind": "trend", "tt": -1}]}, r"terms\[0\].*`tt`"),
        ({"terms": [{"kind": "trend", "knots": 2.5}]}, "whole number"),
        ({"terms": [{"kind": "kfold"}]}, "must hold terms"),
        ({"terms": [{"kind": "trend"}], "criterion": "gcv"}, "one of .*kfold"),
        ({"terms": [{"kind": "trend"}, {"kind": "spline_trend"}]}, "trends"),
        ({"terms": [{"kind": "easter"}, {"kind": "easter"}]}, "another `name`"),
        ({"terms": []}, "at least one term"),
    ],
)
def test_mistakes_in_plain_data_are_placed(plain, message):
    with pytest.raises(InputError, match=message):
        Model.from_dict(plain)


def test_automatic_model_is_plain_data_too():
    model = AutoModel(
        periods=["week", 30.5], covariates=["x", StaticCovariate("x", lag=1)], holidays="US", ar=2
    )
    assert AutoModel.from_dict(json.loads(json.dumps(model.to_dict()))) == model
    assert model.columns == ("x",)
