"""Nothing that a release's user docs showed may go missing. Additions are free."""

from pathlib import Path

import pytest
import yaml

from tests.released import surface

RELEASES = {path.stem: yaml.safe_load(path.read_bytes()) for path in Path(__file__).parent.glob("*.yaml")}

# By a topic's last word: whether today's list keeps the promise of the released one.
PROMISES = {
    "names": lambda released, today: set(released) <= set(today),
    "positions": lambda released, today: today[: len(released)] == released,
    "requirements": lambda released, today: set(today) <= set(released),
}


def broken_promises(released, today):
    return [
        f"{topic}: released {names}, but today {today.get(topic, 'gone')}"
        for topic, names in released.items()
        if topic not in today or not PROMISES[topic.split()[-1]](names, today[topic])
    ]


def assert_kept(part, *arguments):
    today = part(*arguments)
    assert RELEASES
    for version, released in RELEASES.items():
        broken = broken_promises(released[part.__name__], today)
        assert not broken, "\n".join([f"Promises of {version} are broken:", *broken])


@pytest.mark.parametrize(
    "part",
    [
        surface.python_names,
        surface.pipeline_file,
        surface.dagster_definitions,
        pytest.param(surface.library_results, marks=pytest.mark.slow),
        pytest.param(surface.command_line, marks=pytest.mark.slow),
    ],
)
def test_released_names_remain(part):
    assert_kept(part)


@pytest.mark.slow
def test_a_run_publishes_and_sends_all_that_it_did(tmp_path, webhook):
    assert_kept(surface.pipeline_outputs, tmp_path, webhook)


@pytest.mark.parametrize(
    ("topic", "today", "is_kept"),
    [
        ("flag names", "cba", True),
        ("flag names", "ac", False),
        ("f() positions", "abc", True),
        ("f() positions", "acb", False),
        ("f() requirements", "a", True),
        ("f() requirements", "abc", False),
    ],
)
def test_additions_keep_a_promise_and_losses_break_it(topic, today, is_kept):
    released = {topic: ["a", "b"]}
    assert (not broken_promises(released, {topic: list(today)})) == is_kept
    assert broken_promises(released, {})
