"""The demo that `strd run` and `strd serve` use when they are given no file."""

import importlib.util
from collections.abc import Callable
from importlib import resources
from pathlib import Path

import pandas as pd

from str_pipeline.demo.demand import simulate_demand
from str_pipeline.demo.orders import simulate_orders


def prepare_demo() -> list[Path]:
    """The demo's pipeline files, with their data in place.

    They are in ./data in a checkout, and else in ./strd-demo. Files that exist are kept, so that edits to
    them show what the next run does. The CO2 pipeline is included only where statsmodels, which ships its
    data, is installed.
    """
    folder = Path("data" if Path("data/demo-demand.yaml").exists() else "strd-demo")
    sets: dict[str, Callable[[], pd.DataFrame]] = {
        "co2": _mauna_loa,
        "demand": simulate_demand,
        "orders": simulate_orders,
    }
    if not importlib.util.find_spec("statsmodels"):
        del sets["co2"]
    (folder / "out/input").mkdir(parents=True, exist_ok=True)
    files = []
    for name, make in sets.items():
        pipeline, data = folder / f"demo-{name}.yaml", folder / f"out/input/{name}.csv"
        if not pipeline.exists():
            pipeline.write_bytes(resources.files(__name__).joinpath(pipeline.name).read_bytes())
        if not data.exists():
            make().to_csv(data.with_suffix(".part"), index=False)
            data.with_suffix(".part").replace(data)
        files.append(pipeline)
    return files


def _mauna_loa() -> pd.DataFrame:
    """Weekly CO2 in ppm, 1958 to 2001, measured by Keeling and Whorf at the Mauna Loa Observatory."""
    from statsmodels.datasets import co2

    return co2.load_pandas().data.rename_axis("week").reset_index()
