"""The examples in the docstrings of the public names."""

import contextlib
import doctest
import inspect

import pandas as pd
import pytest
import yaml

from str_pipeline import reading
from str_pipeline.definitions import STRPipelineComponent, build_definitions
from str_pipeline.launch import run_pipeline
from str_pipeline.outputs import load_fit, read_output

SELF_CONTAINED = [
    build_definitions,
    STRPipelineComponent,
    *(getattr(reading, name) for name in reading.__all__),
]
IN_ORDER = [run_pipeline, read_output, load_fit]


def run_example(thing):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), {}, thing.__name__, None, 0)
    report = []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert attempted and not failed, "".join(report)


@pytest.mark.parametrize("thing", SELF_CONTAINED)
def test_an_example_gives_what_it_shows(thing, tmp_path):
    with contextlib.chdir(tmp_path):
        run_example(thing)


@pytest.mark.slow
def test_the_examples_of_a_run_and_its_outputs_give_what_they_show(tmp_path, monkeypatch):
    monkeypatch.setenv("DAGSTER_HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    for thing in IN_ORDER:
        run_example(thing)
    as_mapping = yaml.safe_load((tmp_path / "sales.yaml").read_text())
    pd.testing.assert_frame_equal(read_output(as_mapping, "status"), read_output("sales.yaml", "status"))


@pytest.mark.parametrize("thing", [*SELF_CONTAINED, *IN_ORDER])
def test_every_parameter_is_described(thing):
    names = inspect.get_annotations(thing) if inspect.isclass(thing) else inspect.signature(thing).parameters
    described = {line.partition(" : ")[0].lstrip("*") for line in inspect.getdoc(thing).splitlines()}
    assert set(names) <= described
