"""The tables of options in docs/cli.md and docs/bench.md, from the commands' help."""

import re

import click

from str_pipeline.cli import main

# The name of each table of shared options, and the start of its heading in the help of `strd decompose`.
SECTIONS = {"cli-model": "Model", "cli-totals": "Totals", "cli-output": "Output", "cli-many": "Many series"}
COMMANDS = ("decompose", "forecast", "effects", "impact", "backtest", "anomalies", "explain", "init")
# Flags, extensions, and words with _, = or : inside.
CODE = re.compile(r"(?<![\w-])(--[\w-]*\w|(\.[a-z]+)+|\w+(\.py)?([_=:+]\w+)+)")


def tables():
    """The Markdown of each table, by its name in the page."""
    shared = [option for option in _options("decompose") if hasattr(option, "section")]
    found = {
        name: table(["option", "meaning"], [_row(one) for one in shared if one.section.startswith(title)])
        for name, title in SECTIONS.items()
    }
    described, rows = list(map(_row, shared)), []
    for command in COMMANDS:
        own = [row for row in map(_row, _options(command)) if row not in described]
        rows += [["" if place else f"`{command}`", *row] for place, row in enumerate(own)]
    return found | {"cli-commands": table(["command", "option", "meaning"], rows)}


def of_bench():
    return {"bench": table(["option", "meaning"], list(map(_row, _options("bench"))))}


def _options(command):
    return [option for option in main.commands[command].params if isinstance(option, click.Option)]


def _row(option):
    # Click puts a bar between choices, which would end the table's cell.
    choices = "{" + ",".join(option.type.choices) + "}" if isinstance(option.type, click.Choice) else None
    value = None if option.is_flag else option.metavar or choices or option.type.name.split()[0].upper()
    *others, last = [*option.opts, *option.secondary_opts]
    names = [*others, f"{last} {value}" if value else last]
    meaning = CODE.sub(r"`\1`", option.help) + (" Required." if option.required else "")
    return [", ".join(f"`{name}`" for name in names), meaning]


def table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
