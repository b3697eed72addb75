"""The list of commands."""

import pytest
from click.testing import CliRunner

from str_pipeline.cli import main


@pytest.mark.parametrize("group", [[], ["bench"]])
def test_no_summary_of_a_command_is_cut_short(group):
    listed = CliRunner().invoke(main, [*group, "--help"], terminal_width=78).stdout.partition("Commands:")[2]
    assert listed and "..." not in listed
