"""The `strd` command. Nothing heavy is imported until a command runs, so that help is quick."""

import atexit
import gc
from difflib import get_close_matches
from typing import Any

import click

from str_pipeline.cli import analyse, bench, init, operate, study, windows
from str_pipeline.cli.exits import explained_errors

OBJECTS_BETWEEN_COLLECTIONS = 20_000
COMMANDS = [
    analyse.decompose,
    analyse.forecast,
    analyse.diagnose,
    analyse.effects,
    windows.impact,
    analyse.backtest,
    analyse.anomalies,
    windows.explain,
    init.init,
    operate.replay,
    operate.run,
    operate.serve,
    operate.events,
    study.study,
    bench.bench,
]


class Program(click.Group):
    """Lists the commands in their own order, names the nearest to a mistyped one, and explains errors."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        nearest = get_close_matches(cmd_name, self.commands, n=1)
        if cmd_name not in self.commands and nearest and not ctx.resilient_parsing:
            ctx.fail(f"No such command {cmd_name!r}. Did you mean {nearest[0]!r}?")
        return self.commands.get(cmd_name)

    def invoke(self, ctx: click.Context) -> Any:
        with explained_errors():
            return super().invoke(ctx)


@click.group("strd", cls=Program, commands=COMMANDS, context_settings={"help_option_names": ["-h", "--help"]})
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
    # The libraries load a million objects, and searching those for garbage takes a sixth of a short run.
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
