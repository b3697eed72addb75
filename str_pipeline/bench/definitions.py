"""The ready-made studies and the paper's applications as Dagster assets.

To use them from Dagster's UI: dagster-webserver -m str_pipeline.bench.definitions
"""

from pathlib import Path
from typing import Any

import dagster as dg
import pandas as pd

from str_core import InputError
from str_pipeline.bench import applications
from str_pipeline.bench.datasets import ELECTRICITY, GROCERY, read_dataset, read_plain
from str_pipeline.bench.document import Document
from str_pipeline.bench.machine import describe_machine, require_packages
from str_pipeline.bench.real.corpus import Corpus
from str_pipeline.bench.study.assets import Layout, job, launch, save
from str_pipeline.bench.study.decomposition import DRAWS_FILE, RECORDED_KEYS, Decomposer, usual_gammas
from str_pipeline.bench.study.reference import PAPER_COMPONENTS, PAPER_TABLE_1
from str_pipeline.bench.study.scenarios import USUAL
from str_pipeline.bench.study.spec import Study, parse_study
from str_pipeline.definitions.resources import ComputeResource
from str_pipeline.storage.folder import LocalFolder

APPLICATIONS = "bench_applications"
# The replicates of each profile, those of TBATS, and the cells that TBATS is limited to, if any.
PROFILES = {"quick": (8, 1, 2), "full": (100, 20, 0)}
# Unless they are asked for by name, these run in only one scenario.
SPECIALISTS = {"str-shifts": "level-shifts", "stl-robust": "outliers"}


class BenchSettings(dg.ConfigurableResource):
    """The options of `strd bench`."""

    output: str = "strd-bench"
    profile: str = "quick"
    replicates: int | None = None
    slow_replicates: int | None = None
    methods: list[str] = []  # noqa: RUF012 (pydantic copies defaults)
    scenarios: list[str] = []  # noqa: RUF012
    gammas: list[float] = []  # noqa: RUF012
    seed: int = 0
    reference: str | None = None
    data: str | None = None
    real: str | None = None
    groups: list[str] = []  # noqa: RUF012
    per_group: int | None = None
    adjusters: list[str] = []  # noqa: RUF012

    def simulation(self, compute: dict[str, Any]) -> Study:
        if self.profile not in PROFILES:
            raise InputError(f"There is no profile {self.profile!r}. Use {' or '.join(PROFILES)}.")
        (replicates, slow, cells_of_slow), usual = PROFILES[self.profile], list(USUAL)
        if self.reference:
            draws = read_plain(Path(self.reference, DRAWS_FILE), list(RECORDED_KEYS))
            replicates, usual = draws["rep"].nunique(), list(draws["dgp"].unique())
        scenarios = _expanded(self.scenarios, usual)
        cells = [(name, gamma) for name in scenarios for gamma in self.gammas or usual_gammas(name)]
        middle = [f"{name} {gamma:g}" for name, gamma in [cell for cell in cells if cell[1] == 0.4] or cells]
        methods: list[dict[str, Any]] = []
        for name in _expanded(self.methods, list(Decomposer.built_in)):
            if name == "tbats" and self.slow_replicates is not None:
                methods.append({"use": name, "replicates": self.slow_replicates})
            elif name == "tbats":
                methods.append({"use": name, "replicates": slow, "only": middle[:cells_of_slow]})
            elif name in self.methods or name not in SPECIALISTS:
                methods.append({"use": name})
            elif SPECIALISTS[name] in scenarios:
                methods.append({"use": name, "only": SPECIALISTS[name]})
        section: dict[str, Any] = {"scenarios": scenarios, "methods": methods, "gammas": self.gammas}
        section |= {"replicates": self.replicates or replicates, "reference": self.reference, "arrays": True}
        return self._study(compute, {"decomposition": section})

    def real_series(self, compute: dict[str, Any]) -> Study:
        corpus = Corpus(Path(self.real or "."), self.groups)
        return self._study(compute, corpus.sections(self.per_group, self.methods, self.adjusters))

    def _study(self, compute: dict[str, Any], sections: dict[str, Any]) -> Study:
        settings = {"output": self.output, "seed": self.seed, "timeout": "1d", "compute": compute}
        return parse_study(settings | sections)

    def datasets(self) -> list[pd.DataFrame]:
        return [read_dataset(Path(self.data or "."), name) for name in (GROCERY, ELECTRICITY)]


def _expanded(names: list[str], usual: list[str]) -> list[str]:
    return list({each: None for name in names or ["all"] for each in (usual if name == "all" else [name])})


def _by_component(fits: pd.DataFrame, summary: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The simulation's further tables, which have a row for each component."""
    keys = ["scenario", "gamma", "method", "component"]
    table = summary.rename(columns={"series": "replicates"})
    table[["figure", "component"]] = table.pop("score").str.split("_", n=1, expand=True)
    errors, covered, widths = (table[table["figure"] == name] for name in ("mse", "coverage", "width"))
    paper = pd.DataFrame(PAPER_TABLE_1, PAPER_COMPONENTS).T.stack().rename("paper")
    accuracy = errors.join(paper.rename_axis(keys), on=keys).drop(columns="figure")
    coverage = covered[[*keys, "replicates", "mean", "standard_error"]].assign(width=widths["mean"].array)
    times = fits.groupby("method", sort=False).agg(
        fits=("replicate", "size"),
        failures=("failure", "count"),
        median_seconds=("seconds", "median"),
        median_cpu_seconds=("cpu_seconds", "median"),
        longest_cpu_seconds=("cpu_seconds", "max"),
    )
    coverage = coverage.dropna(subset="mean").rename(columns={"mean": "coverage"})
    return {
        "accuracy": accuracy.rename(columns={"mean": "rmse"}),
        "coverage": coverage,
        "times": times.reset_index(),
    }


@dg.asset(key=["bench", "applications"], group_name="bench")
def paper_applications(bench_settings: BenchSettings) -> None:
    """The paper's supermarket and electricity decompositions, and its Table 2."""
    grocery, demand = bench_settings.datasets()
    first, second = applications.supermarket(grocery), applications.electricity_demand(demand)
    save(Path(bench_settings.output), first.tables | second.tables)
    document = Document("The paper's applications", describe_machine(), first.sections + second.sections)
    document.write(LocalFolder(Path(bench_settings.output)), "applications")


def run_applications(settings: BenchSettings) -> None:
    require_packages("statsmodels", "tbats")
    settings.datasets()
    launch(APPLICATIONS, [paper_applications], Path(settings.output), {"bench_settings": settings})


def _resource(build: Any) -> dg.ResourceDefinition:
    return dg.ResourceDefinition(
        lambda run: build(run.resources.bench_settings, run.resources.bench_compute.model_dump()),
        required_resource_keys={"bench_settings", "bench_compute"},
    )


_FITS = {"decomposition": "fits"}
_SCORES = {"forecasting": "real_forecasts", "adjustment": "real_adjustments"}
SIMULATION = Layout("bench", "bench_study", _FITS, renamed={"failure": "error"}, further_tables=_by_component)
REAL = Layout("bench", "bench_real", _SCORES, prefix="real_", page="real")
_ASSETS = {each.name: each.assets() for each in (SIMULATION, REAL)} | {APPLICATIONS: [paper_applications]}
defs = dg.Definitions(
    assets=[asset for assets in _ASSETS.values() for asset in assets],
    jobs=[job(name, assets) for name, assets in _ASSETS.items()],
    resources={
        "bench_settings": BenchSettings.configure_at_launch(),
        "bench_compute": ComputeResource.configure_at_launch(),
        SIMULATION.name: _resource(BenchSettings.simulation),
        REAL.name: _resource(BenchSettings.real_series),
    },
)
