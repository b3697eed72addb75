"""Fits that earlier releases saved must open whole.

When the format version goes up, add a folder for it with `python -m tests.core.test_stored_fits`.
Never regenerate the folder of a format that has been released.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import str_core as s
from str_core.storage import FORMAT_VERSION

STORED = Path(__file__).parent / "stored"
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


def results(fit, future):
    """All that a fit computes from what it stored. Monitoring is left out: later releases may improve it."""
    tables = [
        fit.to_frame().assign(weight=fit.weights),
        fit.forecast(AHEAD, future, damping=1),
        fit.coefficients().drop(columns="term"),
    ]
    if isinstance(fit.model.loss, s.Quantile):
        tables.append(fit.quantiles())
    labelled = [table.astype(float).rename(index=str, columns=str) for table in tables]
    return pd.concat(labelled, keys=range(len(labelled))).rename_axis(["table", "row"])


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_fit_gives_the_results_that_it_gave_when_saved(version, name):
    fit = s.load(STORED / f"format-{version}/{name}.fit")
    found = results(fit, rows(EXAMPLES[name][1])[-AHEAD:])
    expected = pd.read_parquet(STORED / f"format-{version}/{name}.parquet")
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-7, check_index_type=False)


def store_examples():
    (folder := STORED / f"format-{FORMAT_VERSION}").mkdir(parents=True)
    for name, (model, stamps) in EXAMPLES.items():
        fit = model.fit(rows(stamps)[:-AHEAD], time="ds", value="y")
        fit.save(folder / f"{name}.fit")
        results(fit, rows(stamps)[-AHEAD:]).to_parquet(folder / f"{name}.parquet")


if __name__ == "__main__":
    store_examples()
