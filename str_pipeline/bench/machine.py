"""Describes the machine and the library versions that a figure was measured with."""

import os
import platform
import time
from importlib import metadata
from pathlib import Path

from loky import cpu_count

import str_core
from str_pipeline.base.extras import how_to_install

LIBRARIES = ("numpy", "scipy", "pandas", "statsmodels", "tbats")


def describe_machine() -> str:
    versions = [f"{name} {version}" for name in LIBRARIES if (version := installed_version(name))]
    return (
        f"{_processor()}, {cpu_count()} cores; {platform.system()}; "
        f"Python {platform.python_version()}, str_core {str_core.__version__}, {', '.join(versions)}."
    )


def cpu_seconds() -> float:
    """With that of child processes, since X-13 is a program of its own."""
    return time.process_time() + os.times().children_user + os.times().children_system


def installed_version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def require_packages(*packages: str) -> None:
    if absent := [name for name in packages if installed_version(name) is None]:
        raise str_core.InputError(f"This benchmark needs {' and '.join(absent)}. {how_to_install('bench')}")


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
