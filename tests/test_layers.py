"""Which package may import which."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def importers(folder, *packages):
    files = list((ROOT / folder).rglob("*.py"))
    assert files
    prefixes = tuple(f"{package}." for package in packages)
    return {
        path.relative_to(ROOT).as_posix()
        for path in files
        if any(f"{name}.".startswith(prefixes) for name in imports(path))
    }


def test_the_library_knows_nothing_of_pipelines():
    assert importers("str_core", "str_pipeline", "dagster", "yaml") == set()


@pytest.mark.parametrize(
    ("folder", "above"),
    [
        ("linalg", ["seasons", "terms", "design", "estimators", "selection", "model"]),
        ("seasons", ["terms", "design", "estimators", "selection", "model"]),
        ("terms", ["design", "estimators", "selection", "model", "result"]),
        ("selection", ["model", "result"]),
    ],
)
def test_lower_layers_do_not_reach_up(folder, above):
    assert importers(f"str_core/{folder}", *(f"str_core.{name}" for name in above)) == set()


def test_one_module_imports_cvxpy():
    assert len(importers("str_core", "cvxpy") | importers("str_pipeline", "cvxpy")) == 1
