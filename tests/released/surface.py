"""Lists what programs can rely on, by running the code that is on the path.

To record a release, run this file from a checkout of that release:

    PYTHONPATH=. python path/to/surface.py > path/to/VERSION.yaml

A topic's last word says what must stay true of its list; see `PROMISES` in test_surface.py.
"""

import dataclasses
import importlib
import inspect
import io
import json
import os
import tempfile
from pathlib import Path

import click
import dagster as dg
import matplotlib.pyplot as plt
import pandas as pd
import yaml
from click.testing import CliRunner

import str_core
from str_pipeline.cli import main
from str_pipeline.definitions import STRPipelineComponent, build_definitions
from str_pipeline.launch import run_pipeline
from str_pipeline.outputs import read_output
from str_pipeline.reading import ReadOptions, SeriesTable
from str_pipeline.spec import PipelineSpec
from tests.pipeline.harness import Pipeline, Webhook, daily_fleet, plant

# Modules without `__all__`, and the names in them that the manual documents.
DOCUMENTED = {
    "str_pipeline.launch": ["run_pipeline"],
    "str_pipeline.outputs": ["load_fit", "read_output"],
}
EXPORTING = ["str_core", "str_pipeline.definitions", "str_pipeline.reading", "str_pipeline.report"]
FIT_ATTRIBUTES = [
    *("observed", "trend", "fitted", "adjusted", "remainder", "resid", "weights", "seasonal", "effects"),
    *("model", "nobs", "sigma", "edf", "warnings", "version", "search"),
]
FIT_METHODS = [
    *("to_frame", "forecast", "score", "anomalies", "coefficients", "coefficient_path", "surface"),
    *("quantiles", "cross_validate", "features", "summary", "save"),
    *("plot", "plot_surface", "plot_coefficient", "plot_forecast", "plot_anomalies"),
]
METHODS = {
    str_core.Fit: FIT_METHODS,
    str_core.Model: ["fit", "to_dict", "from_dict"],
    str_core.AutoModel: ["fit", "choose", "to_dict", "from_dict"],
    str_core.KnownCovariance: ["from_covariance", "from_precision"],
    SeriesTable: ["series"],
}
# These classes are only handed out, raised, or built from their pydantic fields.
NOT_CALLED = (str_core.Fit, Exception, ReadOptions, STRPipelineComponent)


def python_names():
    modules = {name: importlib.import_module(name).__all__ for name in EXPORTING} | DOCUMENTED
    found = {}
    for module_name, names in modules.items():
        module = importlib.import_module(module_name)
        found[f"{module_name} names"] = _present(module, names)
        for name in found[f"{module_name} names"]:
            thing = getattr(module, name)
            if inspect.isclass(thing) and issubclass(thing, Exception):
                bases = [base.__name__ for base in thing.__mro__]
                found[f"{name} base names"] = bases[1 : bases.index("Exception")]
            if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, NOT_CALLED)):
                found |= _arguments(name, thing)
            if hasattr(thing, "from_dict") and hasattr(thing, "kind"):
                keys = [field.name for field in dataclasses.fields(thing)]
                found[f"{name}, as plain data of kind {thing.kind}, key names"] = keys
    for owner, names in METHODS.items():
        for name in _present(owner, names):
            found |= _arguments(f"{owner.__name__}.{name}", getattr(owner, name))
    found["SeriesTable attribute names"] = [field.name for field in dataclasses.fields(SeriesTable)]
    for model in (ReadOptions, STRPipelineComponent):
        found[f"{model.__name__} field names"] = list(model.model_fields)
    return found


def library_results():
    rows = _shops().query("shop == 'a'").drop(columns="shop")
    terms = [str_core.Trend(tt=50), str_core.Seasonal("week", tt=50, ss=0, st=1)]
    model = str_core.Model([*terms, str_core.StaticCovariate("price")])
    fit = model.fit(rows, time="ds", value="y")
    quantiles = str_core.Model(terms, loss=str_core.Quantile([0.1, 0.9])).fit(rows, time="ds", value="y")
    tables = {
        "seasonal": fit.seasonal,
        "effects": fit.effects,
        "to_frame()": fit.to_frame(),
        "forecast()": fit.forecast(2, pd.DataFrame({"price": [1.0, 2.0]})),
        "score()": fit.score(),
        "anomalies()": fit.anomalies(),
        "coefficients()": fit.coefficients(),
        "coefficient_path()": fit.coefficient_path("price"),
        "surface()": fit.surface("week"),
        "quantiles()": quantiles.quantiles(),
        "features()": fit.features().to_frame().T,
    }
    search = ["criterion", "value", "converged", "evaluations", "parameters", "path"]
    found = {f"Fit.{name} columns": [str(column) for column in table] for name, table in tables.items()}
    found["Fit attribute names"] = _present(fit, FIT_ATTRIBUTES)
    found["Fit.search attribute names"] = _present(fit.search, search)
    found["Model attribute names"] = _present(model, ["columns"])

    # A signature says nothing of what `**options` takes, so these keywords are tried.
    automatic = str_core.AutoModel()
    options = {field.name: getattr(automatic, field.name) for field in dataclasses.fields(automatic)}
    str_core.decompose(rows, time="ds", value="y", **options)
    found["decompose option names"] = list(options)
    for method in (fit.score, fit.anomalies, fit.plot_anomalies):
        settings = {
            "false_alarms_per_year": 2,
            "false_alarms_per_1000_rows": 2,
            "direction": "up",
            "min_size": 1,
        }
        for name, value in settings.items():
            method(**{name: value})
        found[f"Fit.{method.__name__} setting names"] = list(settings)
    plt.close("all")
    return found


def command_line():
    found = dict(_flags("strd", main))
    rows = _shops().to_csv(index=False)
    for command in ("decompose", "forecast --horizon 2", "anomalies", "anomalies --scores"):
        arguments = [*command.split(), "--id", "shop", "--time", "ds", "--value", "y"]
        result = CliRunner().invoke(main, arguments, input=rows, catch_exceptions=False)
        found[f"strd {command} columns"] = list(pd.read_csv(io.StringIO(result.stdout)))
    return found


def pipeline_file():
    schema, found = PipelineSpec.model_json_schema(), {}

    def visit(place, node):
        if "$ref" in node:
            visit(place, schema["$defs"][node["$ref"].rpartition("/")[2]])
        for inner in [*node.get("anyOf", ()), *filter(None, [node.get("items")])]:
            visit(place, inner)
        if "enum" in node:
            found.setdefault(f"{place} choice names", []).extend(node["enum"])
        for key, inner in node.get("properties", {}).items():
            found.setdefault(f"{place} key names", []).append(key)
            visit(f"{place}.{key}", inner)

    visit("pipeline", schema)
    return found


def dagster_definitions():
    pipeline = {
        "name": "shops",
        "source": "shops.csv",
        "output": {"path": "out", "sql": {"url": "sqlite:///out.db"}},
        "schedule": {"cron": "0 6 * * *", "on_change": True, "backfill_from": "2024-01-01"},
        "alerts": {"webhook": "${HOOK}"},
    }
    bench = importlib.import_module("str_pipeline.bench.definitions").defs
    found = {}
    for owner, definitions in {"pipeline": build_definitions(pipeline), "bench": bench}.items():
        graph = definitions.resolve_asset_graph()
        kinds = {
            "asset": [key.to_user_string() for key in graph.get_all_asset_keys()],
            "check": [key.to_user_string() for key in graph.asset_check_keys],
            "job": [job.name for job in definitions.jobs],
            "schedule": [schedule.name for schedule in definitions.schedules or ()],
            "sensor": [sensor.name for sensor in definitions.sensors or ()],
            "resource": definitions.resources,
        }
        found |= {f"{owner} {kind} names": sorted(names) for kind, names in kinds.items() if names}
        for key, resource in definitions.resources.items():
            if isinstance(resource, dg.ConfigurableResource):
                found[f"{key} setting names"] = list(type(resource).model_fields)
    first = build_definitions(pipeline).resolve_assets_def(dg.AssetKey(["shops", "input"])).op
    found[f"{first.name} setting names"] = list(first.config_field.config_type.fields)
    return found


def pipeline_outputs(folder, webhook):
    """`HOOK` in the environment is the webhook's address."""
    pipeline = Pipeline(folder, _shops(), alerts={"webhook": "${HOOK}"}, forecast={"horizon": 2})
    published = run_pipeline(pipeline.file, backend="serial", home=Path(folder, "home"))
    tables = ("components", "anomalies", "forecasts", "status")
    run_folder = Path(published.folder)
    return {f"{name}.parquet columns": list(read_output(pipeline.file, name)) for name in tables} | {
        "run_pipeline result attribute names": _present(published, ["folder", "manifest", "status"]),
        "run folder file names": sorted(path.name for path in run_folder.iterdir()),
        "manifest key names": list(json.loads((run_folder / "manifest.json").read_bytes())),
        "manifest.spec key names": list(published.manifest["spec"]),
        "manifest.versions key names": list(published.manifest["versions"]),
        "webhook message key names": list(webhook.messages[0]),
        "webhook event key names": list(webhook.events[0]),
    }


def _shops():
    """Two series of 70 days. The first ends with a spike."""
    fleet = plant(daily_fleet(days=70), "a", "2024-03-10", 30)
    return fleet.assign(price=fleet.index % 5 * 1.0)


def _present(owner, names):
    return [name for name in names if hasattr(owner, name)]


def _arguments(name, function):
    named = [
        parameter
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
        and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    ]
    return {
        f"{name}() positions": [one.name for one in named if one.kind != one.KEYWORD_ONLY],
        f"{name}() keyword names": [one.name for one in named if one.kind != one.POSITIONAL_ONLY],
        f"{name}() requirements": [one.name for one in named if one.default is one.empty],
    }


def _flags(name, command):
    options = [parameter for parameter in command.params if isinstance(parameter, click.Option)]
    yield (
        f"{name} flag names",
        [flag for option in options for flag in (*option.opts, *option.secondary_opts)],
    )
    yield f"{name} requirements", [parameter.opts[-1] for parameter in command.params if parameter.required]
    for parameter in command.params:
        if isinstance(parameter.type, click.Choice):
            yield f"{name} {parameter.opts[-1]} choice names", list(parameter.type.choices)
    if isinstance(command, click.Group):
        context = click.Context(command)
        yield f"{name} command names", command.list_commands(context)
        for inner in command.list_commands(context):
            yield from _flags(f"{name} {inner}", command.get_command(context, inner))


def record():
    webhook = Webhook()
    os.environ |= {"HOOK": webhook.url, "no_proxy": "127.0.0.1"}
    parts = (python_names, library_results, command_line, pipeline_file, dagster_definitions)
    surface = {part.__name__: part() for part in parts}
    with tempfile.TemporaryDirectory() as folder:
        surface["pipeline_outputs"] = pipeline_outputs(folder, webhook)
    print(f"# What release {str_core.__version__} promised, as surface.py found it. Never edit this file.")
    print(yaml.safe_dump(surface, default_flow_style=None, sort_keys=False, width=110), end="")


if __name__ == "__main__":
    record()
