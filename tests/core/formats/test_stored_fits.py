"""Fits that earlier releases saved must open whole.

`python -m tests.core.formats.test_stored_fits` writes the examples that the current format's folder lacks.
Never regenerate a file of a format that has been released.
"""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import str_core as s
from str_core.formats.saved_fits import FORMAT_VERSION

STORED = Path(__file__).parents[1] / "stored"
AHEAD = 6


def rows(stamps):
    random, count = np.random.default_rng(0), len(stamps)
    frame = pd.DataFrame({"ds": stamps, "x": random.normal(size=count), "slot": np.arange(count) % 4})
    frame["label"] = random.choice(["a", "b"], count)
    frame["y"] = (
        20
        + 0.02 * frame.index
        + np.sin(np.pi * frame["slot"] / 2)
        + frame["x"]
        + random.normal(0, 0.2, count)
    )
    frame.loc[[9, 30], "y"] = [np.nan, 40]
    return frame


EXAMPLES = {
    "monthly": (
        s.AutoModel(transform="log", robust=True, effects=[s.Easter(), s.TradingDays()]),
        pd.period_range("2015-01", periods=96, freq="M"),
    ),
    "working-days": (
        s.Model(
            [
                s.Trend(),
                s.Seasonal(s.WorkingDays(["2024-04-01"], transitions=True)),
                s.Seasonal("week", tt=0),
                s.Holidays(["2024-04-01"]),
                s.FlexibleCovariate("x", knots=4),
            ],
            remainder=s.AR(2),
            exclude=[("2024-03-27", "2024-03-27")],
        ),
        pd.date_range("2024-03-25", periods=120, freq="6h").tz_localize("Europe/Paris"),
    ),
    "interventions": (
        s.Model(
            [
                s.SplineTrend(3),
                s.Fourier(4, 1),
                s.StaticCovariate("x"),
                s.Categorical("label"),
                s.LevelShift("2024-03-01"),
                s.Ramp("2024-04-01"),
                s.ShiftAndDecay("2024-02-12"),
            ],
            loss=s.Huber(),
        ),
        pd.bdate_range("2024-01-01", periods=90),
    ),
    "quantiles": (
        s.Model(
            [
                s.Trend(tt=np.inf),
                s.Seasonal(s.CustomCycle("slot", [[0, 3]], [0, 1, 2, 3]), st=np.inf),
                s.SeasonalCovariate("x", 4, knots=1),
            ],
            loss=s.Quantile([0.2, 0.5]),
            criterion=s.Matched(),
        ),
        np.arange(80),
    ),
}


def weather():
    """Air pressure is so far from zero that the fit centres it."""
    frame = rows(pd.date_range("2023-01-01", periods=150))
    frame["pressure"] = 1013 + 60 * frame["x"]
    return frame.assign(y=frame["y"] + 180)


def with_gaps():
    frame = rows(pd.date_range("2023-01-01", periods=420))
    frame["y"] += 3 * np.sin(frame.index / 6)
    frame.loc[[50, 51, 52, 90], "y"] = np.nan
    return frame.drop(index=[20, 21, *range(120, 330)])


def zoned_hours():
    """They cross Easter and the end of summer time."""
    frame = rows(pd.date_range("2024-03-22", periods=24 * 21, freq="h", tz="Australia/Melbourne"))
    return frame.assign(y=frame["y"] + 4 * np.sin(np.pi * frame["ds"].dt.hour / 12))


def growing():
    frame = rows(pd.date_range("2012-01-01", periods=110, freq="MS"))
    return frame.assign(y=(0.2 * frame["y"].clip(upper=25) + 0.05 * frame.index) ** 3)


AUTOMATIC_EXAMPLES = {
    "distant-covariate": (s.AutoModel(covariates=["pressure"]), weather),
    "ar2-with-gaps": (s.AutoModel(ar=2), with_gaps),
    "zoned-hours": (s.AutoModel(holidays="AU-VIC"), zoned_hours),
    "box-cox": (s.AutoModel(transform="boxcox"), growing),
}
NAMES = [*EXAMPLES, *AUTOMATIC_EXAMPLES]


def paydays():
    """Counts that grow, jump, peak on the 25th and are zero on Sundays."""
    frame = pd.DataFrame({"ds": pd.date_range("2021-01-01", periods=760)})
    level = (40 + 0.1 * frame.index + 200 * (frame.index > 400)) * np.where(frame["ds"].dt.day == 25, 3, 1)
    return frame.assign(y=np.random.default_rng(0).poisson(level * (frame["ds"].dt.day_of_week < 6)))


# These hold what format 2 added.
LATER_EXAMPLES = {
    "growth-and-peaks": (s.AutoModel(), paydays),
    "counts": (s.AutoModel(family="poisson"), paydays),
}
AUTOMATIC_EXAMPLES |= LATER_EXAMPLES


def shocked():
    """A step, an outage, and a spike in the last fitted row."""
    days = pd.date_range("2024-01-01", periods=200)
    y = np.random.default_rng(0).normal(100 + 10 * (days.day_of_week == 5) + 30 * (days >= "2024-03-01"))
    y[110:135], y[-AHEAD - 1] = 0, 200
    return pd.DataFrame({"ds": days, "y": y})


def conversions():
    """Orders out of visits, which are few on Sundays and on one day absent."""
    days, random = pd.date_range("2024-01-01", periods=150), np.random.default_rng(0)
    visits = random.poisson(np.where(days.day_of_week == 6, 60, 2_000)) * (days != "2024-02-02")
    orders = random.binomial(visits, np.where(days.day_of_week == 5, 0.3, 0.2))
    return pd.DataFrame({"ds": days, "y": orders, "visits": visits})


def daily_rates():
    return (frame := conversions()).assign(y=frame["y"] / frame["visits"])


# These hold what format 3 added.
THIRD_EXAMPLES = {
    "rate": (s.AutoModel(per="visits"), conversions),
    "noisy-window": (s.AutoModel(effects=[s.Spike("2024-03-03")]), daily_rates),
    "correlated-counts": (s.AutoModel(family="poisson"), conversions),
    "correlated-quantile": (
        s.Model(
            [s.Trend(), s.Seasonal("week")], loss=s.Quantile(0.8), remainder=s.AR(), criterion=s.Matched()
        ),
        shocked,
    ),
}
AUTOMATIC_EXAMPLES |= THIRD_EXAMPLES | {"shocks": (s.AutoModel(), shocked)}


def example(name):
    """The model and its rows, of which the last few are the future."""
    if name in EXAMPLES:
        return EXAMPLES[name][0], rows(EXAMPLES[name][1])
    return AUTOMATIC_EXAMPLES[name][0], AUTOMATIC_EXAMPLES[name][1]()


def results(fit, name):
    """All that a fit computes from what it stored. Monitoring is left out: later releases may improve it."""
    frame = example(name)[1]
    tables = [
        fit.to_frame().assign(weight=fit.weights),
        fit.forecast(AHEAD, frame[-AHEAD:], damping=1),
        fit.coefficients().drop(columns="term"),
    ]
    if isinstance(fit.model.loss, s.Quantile):
        tables.append(fit.quantiles())
    if name in AUTOMATIC_EXAMPLES:
        throughout = pd.date_range(*frame["ds"].iloc[[0, -1]], periods=12).floor("D")
        tables += [fit.forecast(AHEAD, frame[-AHEAD:]), fit.to_frame(new=throughout)]
    labelled = [table.astype(float).rename(index=str, columns=str) for table in tables]
    return pd.concat(labelled, keys=range(len(labelled))).rename_axis(["table", "row"])


def with_margins(table):
    """Processors round a margin differently, and a bound near zero would magnify that without limit."""
    bounds = [name for name in table if name.endswith(("_lower", "_upper")) and name[:-6] in table]
    return table.assign(**{name: table[name] - table[name[:-6]].fillna(0) for name in bounds})


def assert_as_recorded(fit, version, name):
    found, expected = results(fit, name), pd.read_parquet(STORED / f"format-{version}/{name}.parquet")
    # Later releases may add columns.
    found = found[[column for column in found if column in expected]]
    pd.testing.assert_frame_equal(
        with_margins(found), with_margins(expected), rtol=1e-4, atol=1e-7, check_index_type=False
    )


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_fit_gives_the_results_that_it_gave_when_saved(version, name):
    assert_as_recorded(s.load(STORED / f"format-{version}/{name}.fit"), version, name)


@pytest.mark.parametrize("name", ["distant-covariate", "ar2-with-gaps", "zoned-hours"])
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_fit_does_not_depend_on_todays_rules(version, name, monkeypatch):
    def unavailable(*_):
        raise AssertionError("loading used one of today's rules")

    monkeypatch.setattr("str_core.regression.design.CENTRING_RATIO", 30)
    monkeypatch.setattr("str_core.regression.problem.Scaling.of", unavailable)
    monkeypatch.setattr("str_core.terms.smooth.SurfaceTerm._even_knots", unavailable)
    monkeypatch.setattr("str_core.terms.resolution.MOST_NODES", 4)
    monkeypatch.setattr("str_core.inference.damping.DampingRule.__new__.__defaults__", (3.0, 1e6))
    assert_as_recorded(s.load(STORED / f"format-{version}/{name}.fit"), version, name)


@pytest.mark.parametrize("name", NAMES)
def test_fit_of_format_1_can_be_saved_again(name, tmp_path):
    s.load(STORED / f"format-1/{name}.fit").save(tmp_path / "fit")
    assert_as_recorded(s.load(tmp_path / "fit"), 1, name)


def test_fit_that_the_first_release_pickled_opens():
    content = (STORED / "format-1/box-cox.fit").read_bytes()
    call = (
        b"\x80\x03cstr_core.storage\nfrom_bytes\nB" + len(content).to_bytes(4, "little") + content + b"\x85R."
    )
    assert_as_recorded(pickle.loads(call), 1, "box-cox")


@pytest.mark.parametrize("name", LATER_EXAMPLES)
@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_stored_fit_of_a_later_kind_gives_its_results(version, name):
    assert_as_recorded(s.load(STORED / f"format-{version}/{name}.fit"), version, name)


@pytest.mark.parametrize("version", range(3, FORMAT_VERSION + 1))
def test_stored_fit_keeps_its_shocks(version):
    assert_as_recorded(fit := s.load(STORED / f"format-{version}/shocks.fit"), version, "shocks")
    assert fit.shocks["kind"].tolist() == ["step", "halt", "spike"]


@pytest.mark.parametrize("name", THIRD_EXAMPLES)
@pytest.mark.parametrize("version", range(3, FORMAT_VERSION + 1))
def test_stored_fit_keeps_its_noise_model(version, name):
    assert_as_recorded(s.load(STORED / f"format-{version}/{name}.fit"), version, name)


def store_examples():
    (folder := STORED / f"format-{FORMAT_VERSION}").mkdir(parents=True, exist_ok=True)
    for name in [*EXAMPLES, *AUTOMATIC_EXAMPLES]:
        if not (folder / f"{name}.fit").exists():
            model, frame = example(name)
            fit = model.fit(frame[:-AHEAD], time="ds", value="y")
            fit.save(folder / f"{name}.fit")
            results(fit, name).to_parquet(folder / f"{name}.parquet")


if __name__ == "__main__":
    store_examples()


def test_an_old_fit_that_is_saved_again_names_both_releases(tmp_path):
    old = s.load(next((STORED / "format-1").glob("*.fit")))
    old.save(tmp_path / "again.fit")
    assert s.load(tmp_path / "again.fit").version == old.version != s.__version__
    with zipfile.ZipFile(tmp_path / "again.fit") as archive:
        assert json.loads(archive.read("fit.json"))["library_version"] == s.__version__
    with pytest.raises(FileNotFoundError, match=r"no folder .*absent to save again\.fit"):
        old.save(tmp_path / "absent/again.fit")
