"""Lists what programs can rely on: the names that the code on the path has, and that its user docs show.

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
import re
import tempfile
from itertools import takewhile
from pathlib import Path

import click
import dagster as dg
import pandas as pd
import yaml
from click.testing import CliRunner

import str_core
from str_pipeline.cli import main
from str_pipeline.definitions import DatabaseResource, StoreResource, STRPipelineComponent, build_definitions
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
# The reference shows every member of these whose docstring does not call it "Internal".
RESULTS = (str_core.Fit, str_core.Fits, str_core.Monitor, str_core.Backtest)
MEMBERS = {
    str_core.Model: ["fit", "columns", "to_dict", "from_dict"],
    str_core.AutoModel: ["fit", "choose", "to_dict", "from_dict"],
    str_core.KnownCovariance: ["from_covariance", "from_precision"],
    SeriesTable: ["series"],
}
WITH_FIELDS = (ReadOptions, STRPipelineComponent, StoreResource, DatabaseResource)
# These classes are only handed out, raised, or built from their pydantic fields.
NOT_CALLED = (str_core.Fit, str_core.Fits, str_core.Backtest, SeriesTable, Exception, *WITH_FIELDS)


def python_names():
    found = {}
    for module, things in _public_names().items():
        found[f"{module} names"] = list(things)
        for name, thing in things.items():
            if inspect.isclass(thing) and issubclass(thing, Exception):
                bases = [base.__name__ for base in thing.__mro__]
                found[f"{name} base names"] = bases[1 : bases.index("Exception")]
            if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, NOT_CALLED)):
                found |= _arguments(name, thing)
            if hasattr(thing, "from_dict") and hasattr(thing, "kind"):
                keys = [field.name for field in dataclasses.fields(thing)]
                found[f"{name}, as plain data of kind {thing.kind}, key names"] = keys
    for owner, members in _members().items():
        found[f"{owner} member names"] = list(members)
        for name, member in members.items():
            found |= _arguments(f"{owner}.{name}", member) if callable(member) else {}
    found["SeriesTable attribute names"] = [field.name for field in dataclasses.fields(SeriesTable)]
    return found | {f"{model.__name__} field names": list(model.model_fields) for model in WITH_FIELDS}


def library_results():
    rows = _shops().query("shop == 'a'").drop(columns="shop")
    terms = [str_core.Trend(tt=50), str_core.Seasonal("week", tt=50, ss=0, st=1)]
    model = str_core.Model([*terms, str_core.StaticCovariate("price")])
    fit = model.fit(rows, time="ds", value="y")
    quantiles = str_core.Model(terms, loss=str_core.Quantile([0.1, 0.9])).fit(rows, time="ds", value="y")
    future, series = pd.DataFrame({"price": [1.0, 2.0]}), rows.set_index("ds")["y"]
    fits = str_core.decompose_many(_shops(), id="shop")
    monitor, tested = str_core.Monitor(series[:-1]), str_core.backtest(series, 2, origins=2)
    tables = {
        "Fit.seasonal": fit.seasonal,
        "Fit.to_frame()": fit.to_frame(),
        "Fit.forecast()": fit.forecast(2, future, mean=True),
        "Fit.forecast_total()": fit.forecast_total(2, future=future),
        "Fit.score()": fit.score(),
        "Fit.anomalies()": fit.anomalies(),
        "Fit.coefficients()": fit.coefficients(),
        "Fit.coefficient_path()": fit.coefficient_path("price"),
        "Fit.effect_total()": fit.effect_total("price"),
        "Fit.surface()": fit.surface("week"),
        "Fit.quantiles()": quantiles.quantiles(),
        "Fit.diagnostics()": fit.diagnostics(),
        "Fit.features()": fit.features(),
        "Fits.status": fits.status,
        "Monitor.update()": monitor.update(series[-1:]),
        "Monitor.events()": monitor.events(),
        "Backtest.forecasts": tested.forecasts,
        "Backtest.status": tested.status,
        "Backtest.accuracy": tested.accuracy,
    }
    found = {f"{name} column names": list(map(str, table.keys())) for name, table in tables.items()}
    for name, result in {"Fit": fit, "Fit.search": fit.search, "Backtest": tested}.items():
        described = type(fit).search.__doc__ if result is fit.search else type(result).__doc__
        found[f"{name} attribute names"] = [
            key for key in dir(result) if re.search(rf"`{key}`|{key} : ", described)
        ]
    return found


def command_line():
    found = dict(_flags("strd", main))
    rows = _shops().to_csv(index=False)
    for command in ("decompose", "forecast --horizon 2", "anomalies", "anomalies --scores", "diagnose"):
        arguments = [*command.split(), "--id", "shop", "--time", "ds", "--value", "y"]
        result = CliRunner().invoke(main, arguments, input=rows, catch_exceptions=False)
        found[f"strd {command} column names"] = list(pd.read_csv(io.StringIO(result.stdout)))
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
    """The pipeline has the name that the manual uses."""
    pipeline = {
        "name": "demand",
        "source": "demand.csv",
        "output": {"path": "out", "sql": {"url": "sqlite:///out.db"}},
        "forecast": {"horizon": 2},
        "schedule": {"cron": "0 6 * * *", "on_change": True, "backfill_from": "2024-01-01"},
        "alerts": {"webhook": "${HOOK}"},
    }
    definitions = build_definitions(pipeline)
    graph = definitions.resolve_asset_graph()
    bench = importlib.import_module("str_pipeline.bench.definitions").defs.resolve_asset_graph()
    first = definitions.resolve_assets_def(dg.AssetKey(["demand", "input"])).op
    kinds = {
        "asset": [key.to_user_string() for key in graph.get_all_asset_keys()],
        "check": [key.name for key in graph.asset_check_keys],
        "job": [job.name for job in definitions.jobs],
        "schedule": [schedule.name for schedule in definitions.schedules],
        "sensor": [sensor.name for sensor in definitions.sensors],
        "resource": definitions.resources,
        "input setting": first.config_field.config_type.fields,
        "bench asset": [key.to_user_string() for key in bench.get_all_asset_keys()],
    }
    return {f"{kind} names": sorted(names) for kind, names in kinds.items()}


def pipeline_outputs(folder, webhook):
    """`HOOK` in the environment is the webhook's address."""
    pipeline = Pipeline(folder, _shops(), alerts={"webhook": "${HOOK}"}, forecast={"horizon": 2})
    published = run_pipeline(pipeline.file, backend="serial", home=Path(folder, "home"))
    tables = ("components", "anomalies", "forecasts", "forecast_history", "accuracy", "status")
    run_folder = Path(published.folder)
    return {f"{name} column names": list(read_output(pipeline.file, name)) for name in tables} | {
        "run_pipeline result attribute names": _present(published, ["folder", "manifest", "status"]),
        "run folder file names": sorted(path.name for path in run_folder.iterdir()),
        "manifest key names": list(json.loads((run_folder / "manifest.json").read_bytes())),
        "webhook message key names": list(webhook.messages[0]),
        "webhook event key names": list(webhook.events[0]),
    }


def _public_names():
    listed = {name: importlib.import_module(name).__all__ for name in EXPORTING} | DOCUMENTED
    modules = {importlib.import_module(name): names for name, names in listed.items()}
    return {
        module.__name__: {name: getattr(module, name) for name in _present(module, names)}
        for module, names in modules.items()
    }


def _members():
    def is_shown(name, member):
        return name[0] != "_" and not (member.__doc__ or "Internal").startswith("Internal")

    described = {
        owner: [name for name, member in inspect.getmembers(owner) if is_shown(name, member)]
        for owner in RESULTS
    }
    return {
        owner.__name__: {name: getattr(owner, name) for name in _present(owner, names)}
        for owner, names in (described | MEMBERS).items()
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


def _documented_words():
    """The words that the manual and the docstrings of its reference write as code, and the commands' help."""
    root = Path(str_core.__file__).parents[1]
    pages = [root / "README.md", *(page for page in root.glob("docs/*.md") if page.stem != "architecture")]
    texts = [page.read_text(encoding="utf-8") for page in pages]
    for things in (*_public_names().values(), *_members().values()):
        texts += [f"`{name}`\n{inspect.getdoc(thing)}" for name, thing in things.items()]
    # Blocks, spans, examples, and the names in a docstring's list of parameters or attributes.
    code = r"(?ms)^```.*?^```|`[^`]+`|^(?:>>>|\.\.\.) [^\n]*|^[\w, ]+(?: : [^\n]*)?(?=\n    \S)"
    written = " ".join(found for text in texts for found in re.findall(code, text))
    for command in ([], *([name] for name in main.list_commands(click.Context(main)))):
        written += CliRunner().invoke(main, [*command, "--help"]).stdout
    return {*re.findall(r"\w+|,", written), *re.findall(r"[\w./-]+", written)}


def _as_documented(topics, words):
    def is_shown(name):
        return re.sub("_(lower|upper)$", "", name) in words or name.startswith(prefixes)

    prefixes = tuple(word for word in words if re.fullmatch(r"[a-z]\w+_", word))  # As in `effect_<name>`.

    # A program cannot leave out what is required, whether or not the docs show it.
    keep = {"names": filter, "positions": takewhile, "requirements": lambda _, names: names}
    shown = {topic: list(keep[topic.split()[-1]](is_shown, names)) for topic, names in topics.items()}
    return {topic: names for topic, names in shown.items() if names or topic.endswith("requirements")}


def record():
    webhook = Webhook()
    os.environ |= {"HOOK": webhook.url, "no_proxy": "127.0.0.1"}
    parts = (python_names, library_results, command_line, pipeline_file, dagster_definitions)
    surface = {part.__name__: part() for part in parts}
    with tempfile.TemporaryDirectory() as folder:
        surface["pipeline_outputs"] = pipeline_outputs(folder, webhook)
    words = _documented_words()
    shown = {part: _as_documented(topics, words) for part, topics in surface.items()}
    print(f"# What release {str_core.__version__} promised, as surface.py found it. Never edit this file.")
    print(yaml.safe_dump(shown, default_flow_style=None, sort_keys=False, width=110), end="")


if __name__ == "__main__":
    record()
