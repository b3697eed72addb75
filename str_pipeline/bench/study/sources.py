"""Finds the code behind `file.py:function` or `module:function`, and hashes what decides its results."""

import ast
import importlib
import importlib.util
import inspect
import sys
from functools import cache
from importlib.metadata import packages_distributions
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from str_core import InputError
from str_pipeline.bench.machine import installed_version
from str_pipeline.storage.formats import digest

_distributions = cache(packages_distributions)


class Code(NamedTuple):
    """A name in a module, or in a file. The file's `text` travels with it, so that workers need no copy."""

    place: str
    name: str
    text: bytes | None = None

    @classmethod
    def named(cls, use: str, folder: Path) -> "Code":
        place, _, name = use.rpartition(":")
        if not place.endswith(".py"):
            return cls({"statsforecast": "statsforecast.models"}.get(place, place), name)
        if not (path := (folder / Path(place).expanduser()).absolute()).is_file():
            raise InputError(f"Cannot load {use!r}: there is no file {path}.")
        return cls(str(path), name, path.read_bytes())

    def load(self) -> Any:
        """A file is run afresh each time, so that no call depends on those that its worker made before."""
        if self.text is None:
            module = importlib.import_module(self.place)
        else:
            module = sys.modules["strd_study_file"] = ModuleType("strd_study_file")
            module.__file__ = self.place
            if (folder := str(Path(self.place).parent)) not in sys.path:
                sys.path.append(folder)
            exec(compile(self.text, self.place, "exec"), vars(module))
        if not hasattr(module, self.name):
            raise InputError(f"{self.place} has no function {self.name!r}.")
        return getattr(module, self.name)

    def fingerprint(self, package: str | None = None) -> str:
        """A hash of the code and of what it imports. For a built-in method, `package` stands for that."""
        text = self.text or Path(inspect.getfile(importlib.import_module(self.place))).read_bytes()
        statements = _needed(ast.parse(text), self.name)
        own = set() if self.text else {self.place.partition(".")[0]}
        modules = [package] if package else sorted(own | _imports(statements))
        parts = [ast.unparse(statement) for statement in statements]
        for module in modules:
            parts += [f"{name} {installed_version(name)}" for name in _distributions().get(module, ())]
            for source in _editable_sources(module):
                parts.append(source.hex())
                if not module.startswith("str_"):
                    modules += sorted(_imports([ast.parse(source)]) - set(modules))
        return digest(self.name, parts, [installed_version(name) for name in ("numpy", "scipy", "pandas")])


def _editable_sources(module: str) -> list[bytes]:
    """The code of a module that can change without a new version, such as one beside the user's file."""
    found = None if module in {"__main__", *sys.stdlib_module_names} else importlib.util.find_spec(module)
    places = map(Path, found.submodule_search_locations or [found.origin or ""]) if found else ()
    own = [
        each
        for each in places
        if module == "str_core" or not {"site-packages", "dist-packages"} & {*each.parts}
    ]
    return [
        file.read_bytes()
        for each in own
        for file in sorted([each, *each.rglob("*.py")])
        if file.suffix == ".py"
    ]


def _needed(module: ast.Module, name: str) -> list[ast.stmt]:
    """The statements of a file, without the functions and imports that `name` cannot reach."""
    needed, used = {each for each in module.body if not _binds(each)}, {name}
    while True:
        used |= {node.id for each in needed for node in ast.walk(each) if isinstance(node, ast.Name)}
        if used & {"globals", "vars", "eval", "exec"}:
            return module.body
        if not (reached := {each for each in module.body if _binds(each) & used} - needed):
            return [each for each in module.body if each in needed]
        needed |= reached


def _binds(statement: ast.stmt) -> set[str]:
    """The names that a statement defines, if it does nothing else."""
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return {(alias.asname or alias.name).partition(".")[0] for alias in statement.names} - {"*"}
    is_plain = isinstance(statement, ast.FunctionDef | ast.ClassDef) and not statement.decorator_list
    return {statement.name} if is_plain else set()  # type: ignore[attr-defined]


def _imports(trees: list[Any]) -> set[str]:
    nodes = [node for tree in trees for node in ast.walk(tree)]
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom) and not node.level]
    return {name.partition(".")[0] for name in names}
