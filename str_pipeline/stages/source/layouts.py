"""What is remembered of how the source was read, and the hashes that tell when that has changed."""

from dataclasses import asdict
from typing import Any

from str_pipeline.connectors.sources import Layout
from str_pipeline.reading import ReadOptions
from str_pipeline.spec import PipelineSpec
from str_pipeline.storage import formats
from str_pipeline.storage.rows import KeptRows
from str_pipeline.storage.store import Store


def how_read(spec: PipelineSpec, layout: Layout) -> dict[str, Any]:
    return {"settings": reading_settings(spec), "origin": _origin(spec), "layout": asdict(layout)}


def with_known_layout(spec: PipelineSpec, kept: KeptRows | None) -> PipelineSpec:
    """Fill in what an earlier read has inferred, since the rows that are left may be too few to show it."""
    if kept is None or kept.source.get("origin") != _origin(spec):
        return spec
    options = ReadOptions.model_validate(kept.source["layout"]["options"]).model_dump(exclude_unset=True)
    return spec.model_copy(update={"source": spec.source.model_copy(update=options)})


def write_layout(store: Store, run_id: str, spec: PipelineSpec, layout: Layout) -> None:
    unit = _unit(spec, layout.options.get("value"))
    store.write_json(f"state/{run_id}/source.json", how_read(spec, layout) | {"unit": unit})


def has_other_unit(store: Store, run_id: str | None, spec: PipelineSpec, layout: Layout) -> bool:
    """Whether that run's values stood for something else, as counts do beside rates."""
    try:
        stored = store.read_json(f"state/{run_id}/source.json")
        earlier, columns = stored["layout"]["options"].get("value"), layout.options.get("value")
        # Each of several value columns names its own series, so the list may change.
        are_several = min(len(earlier or ()), len(columns or ())) > 1
        return stored["unit"] != _unit(spec, earlier if are_several else columns)
    except (FileNotFoundError, KeyError, formats.Damaged):
        return False


def _unit(spec: PipelineSpec, value_columns: list[str] | None) -> str:
    buckets = spec.source.resample and (spec.source.resample.every, spec.source.resample.how)
    return formats.digest(value_columns, spec.source.per, buckets)


def read_layout(store: Store, run_id: str) -> tuple[Layout, str]:
    """With a hash of the settings that the source was read by."""
    plain = store.read_json(f"state/{run_id}/source.json")
    return Layout(**plain["layout"]), plain["settings"]


def zone_of(spec: PipelineSpec) -> str | None:
    return spec.source.timezone or spec.build_model().timezone


def meaning_of(spec: PipelineSpec, layout: Layout, *, is_zoned: bool) -> str:
    """Hash what a row stands for. Rows with another meaning would not make one series with these."""
    resample = spec.source.resample
    buckets = resample and (resample.every, resample.how, resample.absent_is_zero)
    return formats.digest(layout.keys, layout.options.get("value"), buckets, zone_of(spec), is_zoned)[:8]


def reading_settings(spec: PipelineSpec) -> str:
    """Hash all that decides which rows and columns are read. When it changes, the whole source is read."""
    source = spec.source
    return formats.digest(
        _origin(spec), source.missing, bool(source.incremental), spec.columns, zone_of(spec), *source.zero
    )


def _origin(spec: PipelineSpec) -> str:
    """Hash which table is read, and how. A server's address is left out, as it may move."""
    ignored = dict.fromkeys(["storage_options", "after", "settle", "incremental", "missing", "zero"], True)
    servers = {"sql": {"url", "version_query"}, "prometheus": {"url", "headers"}}
    return formats.digest(spec.source.model_dump(exclude={**ignored, **servers}))
