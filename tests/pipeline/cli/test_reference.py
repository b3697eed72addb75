"""Commands and options are described once, in their help."""

import pytest
from click.testing import CliRunner

from str_pipeline.cli import main
from tests import reference_cli


def test_the_manual_has_the_tables_that_the_help_gives():
    text = reference_cli.PAGE.read_text(encoding="utf-8")
    assert {block["name"] for block in reference_cli.GENERATED.finditer(text)} == set(reference_cli.tables())
    assert text == reference_cli.renewed(text), "Run `python -m tests.reference_cli`."


@pytest.mark.parametrize("group", [[], ["bench"]])
def test_no_summary_of_a_command_is_cut_short(group):
    listed = CliRunner().invoke(main, [*group, "--help"], terminal_width=78).stdout.partition("Commands:")[2]
    assert listed and "..." not in listed
