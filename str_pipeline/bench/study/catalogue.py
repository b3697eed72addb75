"""The methods and scenarios by name, and users' own as `file.py:function` or `module:function`."""

import hashlib
import importlib
import inspect
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import pandas as pd

from str_core import InputError
from str_pipeline.bench.study import methods, peer_methods, scenarios

Function = Callable[..., pd.DataFrame]
PAPER_GAMMAS = (0.2, 0.4, 0.6)


@dataclass(frozen=True)
class Method:
    """A method of the study. A `slow` one gets fewer replicates, and `only` limits it to those scenarios."""

    label: str
    function: Function
    package: str | None = None
    slow: bool = False
    only: tuple[str, ...] = ()


@dataclass(frozen=True)
class Scenario:
    label: str
    function: Function
    gammas: tuple[float, ...] = (0.4,)


METHODS = {
    "str": Method("STR, automatic", methods.automatic_str),
    "str-paper": Method("STR, paper's model", methods.paper_str),
    "str-robust": Method("STR, robust", methods.robust_str),
    "str-shifts": Method("STR, detecting shifts", methods.shift_detecting_str, only=("level-shifts",)),
    "stl": Method("STL", peer_methods.stl, "statsmodels"),
    "stl-robust": Method("STL, robust", peer_methods.robust_stl, "statsmodels", only=("outliers",)),
    "tbats": Method("TBATS", peer_methods.tbats, "tbats", slow=True),
}
SCENARIOS = {
    "stochastic": Scenario("Stochastic", scenarios.stochastic, PAPER_GAMMAS),
    "deterministic": Scenario("Deterministic", scenarios.deterministic, PAPER_GAMMAS),
    "outliers": Scenario("Outliers", scenarios.outliers),
    "level-shifts": Scenario("Level shifts", scenarios.level_shifts),
    "ar-noise": Scenario("AR noise", scenarios.ar_noise),
    "missing-values": Scenario("Missing values", scenarios.missing_values),
    "changing-seasonality": Scenario("Changing seasonality", scenarios.changing_seasonality),
}


def find_method(name: str) -> Method:
    return METHODS.get(name) or Method(_label(name), _load(name, "method", METHODS))


def find_scenario(name: str) -> Scenario:
    return SCENARIOS.get(name) or Scenario(_label(name), _load(name, "scenario", SCENARIOS))


def description(function: Function) -> str:
    return " ".join((inspect.getdoc(function) or "").split("\n\n")[0].split())


def source_file(name: str) -> Path:
    """Where the method is written."""
    if name in METHODS:
        return Path(inspect.getfile(METHODS[name].function))
    return Path(inspect.getfile(_module(name.rpartition(":")[0])))


def _label(name: str) -> str:
    return name.rpartition(":")[2]


def _load(name: str, kind: str, known: Iterable[str]) -> Function:
    place, _, attribute = name.rpartition(":")
    if not place:
        raise InputError(
            f"There is no {kind} {name!r}. Use one of {', '.join(known)}, or your own as file.py:function."
        )
    try:
        contents = vars(_module(place))
    except Exception as error:
        raise InputError(f"Cannot load the {kind} {name!r}: {type(error).__name__}: {error}") from error
    if not callable(contents.get(attribute)):
        raise InputError(f"{place} has no function {attribute!r} to use as a {kind}.")
    return contents[attribute]


def _module(place: str) -> ModuleType:
    if not place.endswith(".py"):
        return importlib.import_module(place)
    path = Path(place).absolute()
    source = path.read_bytes()
    # Named by its content, so that a worker which outlives an edit does not run the old code.
    name = f"strd_bench_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
