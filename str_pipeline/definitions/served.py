"""The code location of `strd serve`: the pipeline files that STRD_PIPELINES lists, separated like PATH."""

import os
from collections.abc import Sequence
from pathlib import Path

import dagster as dg

from str_core import InputError
from str_pipeline.definitions.factory import build_definitions
from str_pipeline.spec import PipelineSpec, load_spec

VARIABLE = "STRD_PIPELINES"
DAGSTER_RUNS_KEPT = 200


def standalone_specs(files: Sequence[Path]) -> list[PipelineSpec]:
    """Load pipeline files, and adapt them to run with no other Dagster definitions beside them."""
    specs: dict[str, PipelineSpec] = {}
    for file in files:
        spec = load_spec(file)
        if spec.source.asset:
            raise InputError(
                f"{file}: source.asset needs the definitions that hold that asset. "
                "Merge the pipeline into them with str_pipeline.definitions.build_definitions."
            )
        # Nothing here would materialise those assets, so the sensor must watch the source itself.
        spec = spec.model_copy(update={"source": spec.source.model_copy(update={"after": ()})})
        if spec.retention.dagster_runs is None:  # In a team's own deployment, the history is theirs to keep.
            retention = spec.retention.model_copy(update={"dagster_runs": DAGSTER_RUNS_KEPT})
            spec = spec.model_copy(update={"retention": retention})
        if specs.setdefault(spec.identifier, spec) is not spec:
            raise InputError(f"{file}: there is already a pipeline named {spec.name!r}; rename one of them.")
    return list(specs.values())


@dg.definitions
def defs() -> dg.Definitions:
    files = [Path(name) for name in os.environ[VARIABLE].split(os.pathsep)]
    shared = dg.Definitions(executor=dg.in_process_executor)  # For what is materialised from the UI.
    return dg.Definitions.merge(shared, *map(build_definitions, standalone_specs(files)))
