"""The pipeline file that `strd init` writes."""

import os
import re
import textwrap
import unicodedata
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from str_pipeline.reading import SeriesTable
from str_pipeline.spec import parse_spec

_MODEL_EXAMPLES = {
    "periods": "[week, year]  # by default, those that the data supports",
    "holidays": "US  # a country or region code, a column, or a list of dates",
    "timezone": "Europe/Berlin  # the clock that seasons and holidays follow",
    "transform": "log  # for seasons that grow with the level; log1p allows zeros",
    "covariates": "[temperature]  # columns that help to explain the value",
}
# For data with at most this step: a horizon, a schedule, and an age at which the data is stale.
_PACES = [
    (pd.Timedelta(hours=23), 48, "15 * * * *", "6h"),
    (pd.Timedelta(days=4), 28, "0 6 * * *", "4d"),
    (pd.Timedelta(days=20), 13, "0 6 * * 1", "21d"),
    (pd.Timedelta(days=45), 12, "0 6 2 * *", "100d"),
    (pd.Timedelta.max, 4, "0 6 2 * *", "800d"),
]

_TEMPLATE = """\
# Run this once with `strd run`, or on its schedule with `strd serve`.
# Relative paths start from this file's folder. To use an example, take the # off its lines.
{name}

# When this was written: {found}.
# The path may also be a pattern such as exports/*.csv, or a URL such as s3://bucket/data.csv.
{source}
  # If the newest bucket is still filling when a run reads it, it looks like a fall. With this key,
  # a row is judged only this long after its bucket has ended.
  # settle: 15min

# The tables and the report of the newest run are in out/{plain_name}/latest.
output: out

# The model is automatic. It finds shocks and limits the pull of outliers; these keys steer it.
{model}

{forecast}

# What counts as an anomaly.
# monitoring:
#   false_alarms_per_year: 2  # for each series, on ordinary data
#   direction: both  # or up, or down
#   min_size: 0  # in the units of the data

# checks:
#   max_age: {max_age}  # report data whose newest row is older than this

# schedule:
#   cron: "{cron}"
#   timezone: UTC
#   on_change: true  # also run when the source changes

# alerts:
#   webhook: ${{SLACK_WEBHOOK}}  # taken from the environment
#   remind_every: 1d  # repeat events that are still open
"""


def name_for(file: Path) -> str:
    letters = unicodedata.normalize("NFKD", file.name.split(".")[0]).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9_-]+", "_", letters).strip("_-")[:48] or "series"


def pipeline_text(
    name: str, file: Path, folder: Path, table: SeriesTable, model: dict[str, Any], horizon: int | None
) -> str:
    """The file's text, checked against the rules that `strd run` will apply."""
    options = table.options.model_dump(exclude_defaults=True, exclude={"timezone"})
    source: dict[str, Any] = {"path": _path_from(folder, file)}
    for key, value in options.items():
        source[key] = (value[0] if len(value) == 1 else list(value)) if isinstance(value, tuple) else value
    stamps = table.frame["ds"]
    count = table.frame["unique_id"].nunique()
    step = next(table.series())[1]["ds"].diff().median() if table.dated else pd.NaT
    _, usual_horizon, cron, max_age = next((pace for pace in _PACES if step <= pace[0]), _PACES[1])
    examples = [f"  # {key}: {example}" for key, example in _MODEL_EXAMPLES.items() if key not in model]
    forecast = _yaml({"forecast": {"horizon": horizon or usual_horizon}}) + "  # steps after the last row"
    text = _TEMPLATE.format(
        name=_yaml({"name": name}),
        plain_name=name,
        found=f"{count:,} series, {len(stamps):,} rows, {stamps.min()} to {stamps.max()}",
        source=_yaml({"source": source}),
        model="\n".join(
            [_yaml({"model": model}) if model else "model:", *([] if "terms" in model else examples)]
        ),
        forecast=forecast if horizon else textwrap.indent(forecast, "# "),
        max_age=max_age,
        cron=cron,
    )
    parse_spec(yaml.safe_load(text), folder)
    return text


def _path_from(folder: Path, file: Path) -> str:
    """Make the path relative, so that both files can move together, unless it is absolute and elsewhere."""
    relative = Path(os.path.relpath(file.absolute(), folder.resolve()))
    return (file if file.is_absolute() and ".." in relative.parts else relative).as_posix()


def _yaml(plain: dict[str, Any]) -> str:
    return yaml.safe_dump(plain, sort_keys=False, allow_unicode=True).rstrip("\n")
