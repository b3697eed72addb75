"""The tables of keys and built-in methods in docs/study-file.md, from the sections' docstrings."""

from str_pipeline.bench.study import adjustment, data, decomposition, detection, forecasting, sections, spec
from tests.reference_cli import table
from tests.reference_pipeline import of_keys, rows_of


def tables():
    keys = {
        "study": _own(spec.Settings),
        "method": [*_own(sections.Named), *_own(sections.Method), *_own(decomposition.Decomposer)],
        "data": _own(data.Data),
        "forecasting": [*_own(forecasting.Forecasting), *_own(forecasting.ForecastData, "data.")],
        "decomposition": _own(decomposition.Decomposition),
        "detection": [*_own(detection.Detection), *_own(detection.LabelledData, "data.")],
    }
    built_in = {
        "forecasting-methods": forecasting.Forecaster,
        "decomposition-methods": decomposition.Decomposer,
        "scenarios": decomposition.Scenario,
        "adjustment-methods": adjustment.Adjuster,
        "detection-methods": detection.Detector,
    }
    return {name: of_keys(rows) for name, rows in keys.items()} | {
        name: table([kind.noun, "what it is"], _described(kind.built_in)) for name, kind in built_in.items()
    }


def _own(section, prefix=""):
    return [(prefix + key, *rest) for key, *rest in rows_of(section) if key in section.__annotations__]


def _described(entries):
    """A variant names the first entry with its function, instead of repeating that one's text."""
    firsts = {}
    for name, entry in entries.items():
        first = firsts.setdefault(entry.function, name)
        options = ", ".join(f"`{key}={value}`" for key, value in entry.options.items())
        yield f"`{name}`", entry.description if first == name else f"`{first}` with {options}."
