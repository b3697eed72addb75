"""The study file. docs/study-file.md describes every key."""

import hashlib
from collections.abc import Mapping
from datetime import timedelta
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from str_core import InputError
from str_pipeline.base.backends import Backend
from str_pipeline.bench.machine import describe_machine
from str_pipeline.bench.study.adjustment import Adjustment
from str_pipeline.bench.study.decomposition import Decomposition
from str_pipeline.bench.study.detection import Detection
from str_pipeline.bench.study.forecasting import Forecasting
from str_pipeline.bench.study.sections import Count, Location, Task
from str_pipeline.spec.loading import read_yaml, validated
from str_pipeline.spec.values import Cron, Duration, Section, Zone

SECTIONS = ("decomposition", "forecasting", "adjustment", "detection")


class Compute(Section):
    backend: Backend = "auto"
    workers: Count | None = None
    address: str | None = None


class Schedule(Section):
    cron: Cron
    timezone: Zone = "UTC"


def _cron_alone(given: Any) -> Any:
    return {"cron": given} if isinstance(given, str) else given


class Settings(Section):
    """All of a study but its sections, so that Dagster can show it without reading the data."""

    output: Location = Field(Path("results"), validate_default=True)
    """The folder of the [results](#results). `-o` overrides it."""
    seed: int = Field(0, ge=0, lt=2**32)
    """Decides the draws, and seeds Python's and NumPy's global generators for each call of a method."""
    timeout: Duration = Field(timedelta(minutes=10), gt=timedelta(0))
    """For one call of a method."""
    tolerance: float = Field(0.01, ge=0)
    """By what share a method may be worse than in the last run."""
    compute: Compute = Compute()
    """`backend`, `workers` and `address`, as [in a pipeline](pipeline-file.md#compute). `--compute`,
    `--workers` and `--address` override them. The scores do not depend on them.
    """
    schedule: Annotated[Schedule | None, BeforeValidator(_cron_alone)] = None
    """A cron line, or `{cron: ..., timezone: ...}`, for [Dagster](#in-dagster)."""


class Study(Settings):
    decomposition: Decomposition | None = None
    forecasting: Forecasting | None = None
    adjustment: Adjustment | None = None
    detection: Detection | None = None
    _text: str | None = None

    @property
    def tasks(self) -> dict[str, Task]:
        return {name: task for name in SECTIONS if (task := getattr(self, name))}

    def record(self) -> dict[str, Any]:
        """What a reader needs to repeat the study. The tables have the hashes of each case and method."""
        inputs = [data for task in self.tasks.values() for data in getattr(task, "data", ())]
        files = sorted({path for data in inputs for path in vars(data).values() if isinstance(path, Path)})
        methods = [
            (name, each) for name, task in self.tasks.items() for each in task.methods if not each._absence
        ]
        return {
            "file": self._text,
            "study": self.model_dump(
                mode="json", exclude={"compute"}, exclude_none=True, serialize_as_any=True
            ),
            "data_sha256": {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in files},
            "method_hashes": {f"{name}/{each.key}": each.prepared()[-1] for name, each in methods},
            "machine": describe_machine(),
            "versions": dict(
                sorted((each.name, each.version) for each in metadata.distributions() if each.name)
            ),
        }


def parse_study(plain: Mapping[str, Any]) -> Study:
    """The study that a mapping describes. Its paths start from the working directory."""
    return validated(Study, plain, lambda _: "", Path.cwd())


def load_study(path: Path) -> Study:
    """Check a study file, read its data and find its methods. Paths start from the file's folder."""
    study = validated(Study, *_read(path), path.absolute().parent)
    study._text = path.read_text(encoding="utf-8", errors="replace")
    return study


def load_outline(path: Path) -> tuple[Settings, list[str]]:
    """The settings of a study file, and the names of its sections."""
    plain, locate = _read(path)
    settings = {key: value for key, value in plain.items() if key not in SECTIONS}
    return validated(Settings, settings, locate, path.parent), [name for name in SECTIONS if plain.get(name)]


def _read(path: Path) -> tuple[Mapping[str, Any], Any]:
    plain, locate = read_yaml(path, "study")
    if not isinstance(plain, Mapping) or all(
        plain.get(key) is None for key in plain.keys() - Settings.model_fields.keys()
    ):
        raise InputError(f"{locate(())}a study needs at least one of the sections {', '.join(SECTIONS)}.")
    return plain, locate
