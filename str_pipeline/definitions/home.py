"""Finds Dagster's home folder and sets it up."""

import os
from importlib import resources
from pathlib import Path

import dagster as dg
from filelock import FileLock


def dagster_home() -> Path:
    """Use DAGSTER_HOME, or ./dagster_home if it has a dagster.yaml, or else the user's state directory."""
    if chosen := os.environ.get("DAGSTER_HOME"):
        return Path(chosen).expanduser().absolute()
    if Path("dagster_home/dagster.yaml").is_file():
        return Path("dagster_home").absolute()
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "strd/dagster_home"


def open_instance(home: Path | None = None) -> dg.DagsterInstance:
    """The instance in that home, which is created if need be. Use it as a context manager."""
    home = home or dagster_home()
    home.mkdir(parents=True, exist_ok=True)
    # Processes that create the same SQLite databases at once leave them broken for good.
    with FileLock(home / ".setup.lock"):
        settings = home / "dagster.yaml"
        if not settings.exists():
            draft = home / ".dagster.yaml"
            draft.write_bytes(resources.files("str_pipeline").joinpath("dagster.yaml").read_bytes())
            draft.replace(settings)
        instance = dg.DagsterInstance.from_config(str(home))
        instance.get_runs_count()
    return instance
