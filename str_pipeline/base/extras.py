"""Optional dependencies."""


def how_to_install(extra: str) -> str:
    """Say how to install an extra. The command uses a path, because the project is not on PyPI."""
    return f"Run `pip install '.[{extra}]'` in a clone of this project."
