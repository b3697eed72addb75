"""The `strd` command. Nothing heavy is imported until a command runs, so that help is quick."""

from difflib import get_close_matches
from importlib import import_module
from typing import Any

import click

from str_pipeline.cli.exits import explained_errors

# Each command is the attribute of the same name in its module.
COMMANDS = {
    "decompose": ("analyse", "Split series into trend, seasons, effects and remainder."),
    "forecast": ("analyse", "Forecast series, with prediction intervals."),
    "diagnose": ("analyse", "Test whether each series' fit is sound."),
    "effects": ("analyse", "Give the totals, curves or holidays among a fit's effects."),
    "backtest": ("analyse", "Score forecasts from points in the past against what followed."),
    "anomalies": ("analyse", "List the unusual events in series."),
    "explain": ("causes", "Name the slices that account for a departure."),
    "init": ("init", "Write a commented pipeline file for a data file."),
    "replay": ("replay", "Show what a pipeline would have paged over its own history."),
    "run": ("operate", "Run a pipeline once through Dagster."),
    "serve": ("operate", "Start Dagster's daemon and UI for pipelines."),
    "events": ("events", "List, acknowledge, mute and mark a pipeline's events."),
    "bench": ("bench", "Compare STR with other methods."),
}


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            nearest = get_close_matches(cmd_name, COMMANDS, n=1)
            if nearest and not ctx.resilient_parsing:
                ctx.fail(f"No such command {cmd_name!r}. Did you mean {nearest[0]!r}?")
            return None
        return getattr(import_module(f"{__name__}.{COMMANDS[cmd_name][0]}"), cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> Any:
        with explained_errors():
            return super().invoke(ctx)


@click.group("strd", cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="str-decomposition", prog_name="strd")
def main() -> None:
    """Seasonal-trend decomposition using regression.

    \b
    Examples:
      strd decompose sales.csv -o components.csv --plot sales.png
      strd forecast sales.csv --id store --horizon 28
      strd anomalies load.parquet --report load.html
      strd init sales.csv && strd run sales.yaml

    \b
    Exit status:
      0 done   1 a bug   2 wrong usage   3 unusable input   4 series or run failed
      5 cannot write, or out of memory   130 interrupted
    """
