"""The tables of keys in docs/pipeline-file.md, from the sections' defaults and docstrings."""

import ast
import inspect
import re
import typing
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

from pydantic import BaseModel

from str_pipeline.spec import PipelineSpec
from str_pipeline.spec.values import SECONDS
from tests.reference_cli import table

OWN_TABLES = ("source.prometheus", "source.resample")


def tables():
    sections = dict(_sections_in(PipelineSpec))
    sections |= {f"source.{name}": one for name, one in _sections_in(sections["source"])}
    found = {"pipeline": [row for row in rows_of(PipelineSpec) if row[0].split(".")[0] not in sections]}
    found |= {
        name: list(rows_of(one)) for name, one in sections.items() if "." not in name or name in OWN_TABLES
    }
    return {name: of_keys(rows) for name, rows in found.items() if name != "overrides"}


def of_keys(rows):
    listed = [(f"`{key}`", default, meaning) for key, default, meaning in rows]
    return table(["key", "default", "meaning"], listed).replace("|  |", "| |")


def _sections_in(section):
    for name, field in section.model_fields.items():
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield name, kind


def rows_of(section, required="required"):
    """A key without a docstring stands for the keys under it. Inherited keys come last."""
    meanings, inner = _attributes(section.__base__) | _docstrings(section), dict(_sections_in(section))
    for name in sorted(section.model_fields, key=lambda name: name not in section.__annotations__):
        field = section.model_fields[name]
        if meaning := meanings.get(name):
            yield field.alias or name, required if field.is_required() else _typed(field.default), meaning
        elif name in inner:
            yield from (
                (f"{name}.{key}", *rest) for key, *rest in rows_of(inner[name], f"required in `{name}`")
            )


def _attributes(section):
    """The meanings that its own docstring lists."""
    listed = re.findall(r"^(\w+) : .*\n((?:    .*\n)+)", inspect.getdoc(section) or "", re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in listed}


def _docstrings(section):
    [definition] = ast.parse(inspect.getsource(section)).body
    return {
        field.target.id: " ".join(text.value.value.split())
        for field, text in pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def _typed(default):
    """As it would be written in the file."""
    if isinstance(default, timedelta):
        unit = next(unit for unit in reversed(SECONDS) if default.total_seconds() % SECONDS[unit] == 0)
        return f"`{default.total_seconds() / SECONDS[unit]:g}{unit}`"
    if isinstance(default, bool):
        return f"`{str(default).lower()}`"
    return f"`{default}`" if isinstance(default, int | float | str | Path) else ""
