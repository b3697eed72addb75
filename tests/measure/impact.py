"""Prints the figures of docs/impact.md.

    python -m tests.measure.impact [chosen|unseen] [daily|weekly|monthly|simulated]...

The constants were chosen on every other series. The rest are the unseen ones.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import str_core
from tests.conformance.impact_series import CASES, WINDOWS
from tests.core.counterfactuals.markets import DAYS, KINDS, LIFT, market

DATES = {"daily": 12, "weekly": 10, "monthly": 6}


def trials(case, dates, windows):
    """A lift of a tenth is planted. The fit never sees the window, so one run also gives the placebo."""
    series = case.series.dropna()
    firsts = np.linspace(len(series) // 2, len(series) - max(windows), dates).astype(int)
    for number, first in enumerate(firsts):
        window = series.index[first : first + windows[number % 2]]
        lift = (0.1 * series[window]).reindex(series.index, fill_value=0.0)
        for controls in (None,) if case.controls is None else (None, case.controls):
            result = str_core.impact(series + lift, window[0], window[-1], controls)
            yield {
                "series": case.name,
                "first": first,
                "controls": controls is not None,
                "covered": result.lower <= lift.sum() <= result.upper,
                "found": result.lower > 0,
                "width": result.upper - result.lower,
                "widening": result.widening,
                "suspected": any("departed" in text for text in result.warnings),
            }


def simulated(seeds):
    for kind in KINDS:
        results = [str_core.impact(*market(seed, kind)) for seed in seeds]
        covered = np.mean([result.lower <= LIFT * DAYS <= result.upper for result in results])
        width = np.median([result.upper - result.lower for result in results])
        print(f"{kind}: covered {covered:.3f}, median width {width:.0f}", flush=True)


def main(half="unseen", *cadences):
    warnings.simplefilter("ignore", str_core.STRWarning)
    for cadence in cadences or [*CASES, "simulated"]:
        if cadence == "simulated":
            simulated(range(1000, 1040) if half == "unseen" else range(40))
            continue
        cases = CASES[cadence]()[half == "unseen" :: 2]
        table = pd.DataFrame(
            [row for case in cases for row in trials(case, DATES[cadence], WINDOWS[cadence])]
        )
        widths = table.pivot(index=["series", "first"], columns="controls", values="width").dropna()
        print(f"{cadence}: {len(cases)} series, {len(table)} analyses")
        print(table[["covered", "found", "widening"]].mean().round(3).to_string())
        print(table.groupby("controls")[["covered", "suspected"]].mean().round(3))
        print(table.groupby("series")["covered"].mean().round(2).to_dict())
        print(f"median width with controls over that without: {(widths[True] / widths[False]).median():.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
