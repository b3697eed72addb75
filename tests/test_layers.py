"""Imports run one way. Those inside functions and under TYPE_CHECKING count too."""

import ast
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
# A folder or loose module imports only from those before it.
ORDER = {
    "str_core": (
        "base linalg data seasons terms remainders regression selection robust shocks estimators inference "
        "modelling formats monitoring dimensions causes results evaluation counterfactuals storage sktime"
    ),
    "str_pipeline": (
        "base reading spec connectors storage fleet alerting report stages definitions launch outputs demo "
        "bench cli __main__"
    ),
}
# Model.fit gives a Fit, which holds its Model.
ALLOWED_LOOP = ("str_core.modelling.model", "str_core.results.fit")


@cache
def modules():
    paths = [path for package in ORDER for path in (ROOT / package).rglob("*.py")]
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in paths
    }


@cache
def imports(module):
    found = set()
    for node in ast.walk(ast.parse(modules()[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in modules() else node.module for name in names}
    return {name for name in found if (module, name) != ALLOWED_LOOP}


def within(package, names):
    return [name for name in names if f"{name}.".startswith(f"{package}.")]


@pytest.mark.parametrize("package", ORDER)
def test_each_layer_imports_only_from_those_before_it(package):
    layers = [*ORDER[package].split(), "the package itself"]

    def place(module):
        return layers.index(module.split(".")[1] if "." in module else layers[-1])

    against = [
        (module, name)
        for module in within(package, modules())
        for name in within(package, imports(module))
        if place(name) > place(module)
    ]
    assert against == []


@pytest.mark.parametrize("package", ORDER)
def test_no_modules_import_each_other_in_a_circle(package):
    graph = {module: within(package, imports(module)) for module in within(package, modules())}
    assert set(TopologicalSorter(graph).static_order()) == set(graph)


@pytest.mark.parametrize("package", ORDER)
def test_few_modules_lie_outside_the_folders(package):
    assert len(list((ROOT / package).glob("*.py"))) <= 8


def test_the_library_knows_nothing_of_pipelines():
    imported = {name.split(".")[0] for module in within("str_core", modules()) for name in imports(module)}
    assert imported.isdisjoint({"str_pipeline", "dagster", "yaml"})


def test_one_module_imports_cvxpy():
    assert [module for module in modules() if within("cvxpy", imports(module))] == [
        "str_core.estimators.program"
    ]
