"""Access to the real series and reference results, which are not part of the project."""

import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("STR_SHARED") or Path(__file__).resolve().parents[2] / "shared")


def shared_path(relative):
    """A file of the shared folder. Skips where there is none, and fails where STR_SHARED promised one."""
    path = FOLDER / relative
    if path.exists():
        return path
    if os.environ.get("STR_SHARED"):
        pytest.fail(f"STR_SHARED is set, but {path} is missing")
    pytest.skip(f"needs {relative} from the folder of real data; set STR_SHARED to it")
