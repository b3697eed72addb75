"""Builds the models of `reference/str_fits/` through the public API."""

import json

import numpy as np
import pandas as pd

from str_core import (
    CustomCycle,
    FlexibleCovariate,
    Independent,
    Model,
    Seasonal,
    SeasonalCovariate,
    StaticCovariate,
    Trend,
)


def read_case(path):
    return json.loads(path.read_text())


def build(case, *, searched=False, **options):
    """The model and its data. With `searched`, the λs are left open."""
    frame = pd.DataFrame({"time": case["times"], "y": np.array(case["y"], dtype=float)})
    terms = []
    for number, spec in enumerate(case["terms"]):
        lambdas = dict.fromkeys(spec["lambdas"]) if searched else spec["lambdas"]
        shared = {"name": spec["name"], "knots": spec["time_knots"] or 1, "tt": lambdas["tt"]}
        column = f"z{number}"
        if spec["covariate"] is not None:
            frame[column] = np.array(spec["covariate"], dtype=float)
        if season := spec["season"]:
            frame[f"position{number}"] = season["position"]
            cycle = CustomCycle(f"position{number}", season["segments"], season["nodes"])
            shared |= {"ss": lambdas["ss"], "st": lambdas["st"]}
            terms.append(
                SeasonalCovariate(column, cycle, **shared) if column in frame else Seasonal(cycle, **shared)
            )
        elif column not in frame:
            terms.append(Trend(**shared))
        elif spec["time_knots"] is None:
            terms.append(StaticCovariate(column, name=spec["name"]))
        else:
            terms.append(FlexibleCovariate(column, **shared))
    return Model(terms, remainder=Independent(), **options), frame


def component(fit, name):
    return next((part[name] for part in (fit.seasonal, fit.effects) if name in part), fit.trend).to_numpy()
