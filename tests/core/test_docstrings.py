"""The public docstrings are complete, their examples run, and the signatures show every keyword."""

import dataclasses
import doctest
import inspect
import re
from functools import cached_property

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import str_core
from str_core import AutoModel, Backtest, Fit, Fits, Impact, InputError, Model, Monitor, STRWarning
from str_core.monitoring.settings import Sensitivity

# These are only handed out or raised, so their constructors are not public.
NOT_CALLED = (Fit, Fits, Backtest, Impact, InputError, STRWarning)
TAKE_OPTIONS = [str_core.decompose, str_core.decompose_many, str_core.backtest, str_core.impact, Monitor]
TAKE_SETTINGS = [Monitor, Fit.score, Fit.anomalies, Fit.plot_anomalies, Fits.anomalies]
SERIES = np.random.default_rng(0).normal(100, 1, 60)


def public_members(owner):
    """Those that the library defines, unless their docstrings call them internal."""
    for name, member in inspect.getmembers(owner):
        function = getattr(member, "fget", None) or getattr(member, "func", member)
        is_own = inspect.isroutine(function) and "str_core." in str(getattr(function, "__module__", ""))
        if name[0] != "_" and is_own and not (member.__doc__ or "").startswith("Internal:"):
            yield f"{owner.__name__}.{name}", member


PUBLIC = {name: getattr(str_core, name) for name in str_core.__all__ if name != "__version__"}
for owner in (Fit, Fits, Monitor, Backtest, Impact, Model, AutoModel):
    PUBLIC |= public_members(owner)
for name in ("from_covariance", "from_precision"):
    PUBLIC[f"KnownCovariance.{name}"] = getattr(str_core.KnownCovariance, name)
PROPERTIES = [name for name, thing in PUBLIC.items() if isinstance(thing, property | cached_property)]
CALLABLES = [name for name in PUBLIC if name not in PROPERTIES]
ESTIMATORS = [pytest.param(name, marks=pytest.mark.slow) for name in ("STRForecaster", "STRTransformer")]


def find(name):
    return PUBLIC[name] if name in PUBLIC else getattr(pytest.importorskip("str_core.sktime"), name)


def section(thing, title):
    parts = re.split(r"^(\w+)\n-+\n", inspect.cleandoc(thing.__doc__), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True)).get(title, "")


def parameters(thing):
    found = {} if thing in NOT_CALLED else inspect.signature(thing).parameters
    return {name: parameter for name, parameter in found.items() if name != "self"}


@pytest.mark.parametrize("name", PROPERTIES)
def test_a_property_is_described(name):
    assert (PUBLIC[name].__doc__ or "").partition("\n")[0].endswith(".")


@pytest.mark.parametrize("name", CALLABLES + ESTIMATORS)
def test_every_parameter_is_named_and_described(name):
    thing = find(name)
    described = re.findall(r"^\*?(\w+) : .+\n    \S", section(thing, "Parameters"), flags=re.MULTILINE)
    assert sorted(described) == sorted(parameters(thing))
    assert all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters(thing).values())
    if not inspect.isclass(thing):
        returns_nothing = inspect.signature(thing).return_annotation is None
        assert bool(section(thing, "Returns")) != returns_nothing


@pytest.mark.parametrize("name", CALLABLES + ESTIMATORS)
def test_the_example_runs(name):
    names = {"np": np, "pd": pd, "str_core": str_core}
    test = doctest.DocTestParser().get_doctest(section(find(name), "Examples"), names, name, None, 0)
    report = []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    plt.close("all")
    assert attempted and not failed, "".join(report)


@pytest.mark.parametrize(
    ("function", "kind"),
    [*((one, AutoModel) for one in TAKE_OPTIONS), *((one, Sensitivity) for one in TAKE_SETTINGS)],
)
def test_keywords_are_the_fields_of_their_dataclass_with_the_same_defaults(function, kind):
    expected = {field.name: field.default for field in dataclasses.fields(kind)}
    if (function, kind) == (Monitor, AutoModel):
        expected["robust"] = True
    shown = {name: parameter.default for name, parameter in parameters(function).items()}
    assert expected.items() <= shown.items()


@pytest.mark.parametrize("name", ["to_frame", "forecast"])
def test_many_fits_take_the_arguments_of_one(name):
    assert parameters(getattr(Fits, name)) == parameters(getattr(Fit, name))


@pytest.mark.parametrize("function", [*TAKE_OPTIONS, *TAKE_SETTINGS[1:]])
def test_an_unknown_keyword_gets_a_suggestion(function):
    wrong, right = ("holiday", "holidays") if function in TAKE_OPTIONS else ("minsize", "min_size")
    with pytest.raises(InputError, match=f"has no option '{wrong}'. Did you mean '{right}'"):
        function(SERIES, **{wrong: 1})


@pytest.mark.parametrize("robust", [True, False])
def test_an_option_beside_a_model_is_refused_even_at_its_default(robust):
    with pytest.raises(InputError, match="Put robust into it"):
        Monitor(SERIES, model=AutoModel(), robust=robust)
    with pytest.raises(InputError, match="Put robust into it"):
        str_core.backtest(SERIES, 3, model=AutoModel(), robust=robust)


def test_a_backtest_warns_at_the_line_that_called_it():
    with pytest.warns(STRWarning, match="no scale") as caught:
        str_core.backtest(np.tile([1.0, 5.0, 3.0], 10), 3, origins=1, periods=[3])
    assert {warning.filename for warning in caught} == {__file__}
