"""What a study consists of, and its draws."""

import math
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.bench.machine import require_packages
from str_pipeline.bench.study.catalogue import (
    METHODS,
    SCENARIOS,
    Method,
    Scenario,
    find_method,
    find_scenario,
)
from str_pipeline.bench.study.reference import Reference
from str_pipeline.bench.study.scenarios import COMPONENTS, SIGNALS


class Profile(NamedTuple):
    replicates: int
    slow_replicates: int
    slow_cells: int | None
    """Slow methods run in only this many cells, preferring those at the middle γ. None means all cells."""


PROFILES = {"quick": Profile(8, 1, 2), "full": Profile(100, 20, None)}


class Cell(NamedTuple):
    """One scenario at one noise level γ."""

    scenario: str
    gamma: float


class Draw(NamedTuple):
    """One simulated series of a cell, as its true components."""

    cell: Cell
    replicate: int
    truth: pd.DataFrame


@dataclass(frozen=True)
class Plan:
    """Whatever is None or empty comes from the `profile` and the catalogue.

    The first method is the baseline that the others are tested against. With a `reference` folder, its
    recorded draws replace seeded ones, and the errors that it records for other tools join the tables.
    """

    profile: str = "quick"
    replicates: int | None = None
    slow_replicates: int | None = None
    method_names: tuple[str, ...] = ()
    scenario_names: tuple[str, ...] = ()
    gammas: tuple[float, ...] = ()
    seed: int = 0
    reference_folder: Path | None = None

    def check(self) -> None:
        """Raises InputError for anything that would otherwise stop the study midway."""
        if self.profile not in PROFILES:
            raise InputError(f"There is no profile {self.profile!r}. Use {' or '.join(PROFILES)}.")
        if self.draws_per_cell < 1 or (self.slow_replicates or 0) < 0 or self.seed < 0:
            raise InputError("A study needs at least one replicate, and no negative count or seed.")
        if not all(0 < gamma < math.inf for gamma in self.gammas):
            raise InputError(f"γ is the noise's standard deviation, so it must be positive: {self.gammas}.")
        for entries in (self.methods, self.scenarios):
            label, count = Counter(entry.label for entry in entries.values()).most_common(1)[0]
            if count > 1:
                raise InputError(f"Two functions are called {label!r}. Rename one of them.")
        running = {name for cell in self.cells for name in self.methods_for(cell, 0)}
        if not running:
            raise InputError("None of these methods runs in these scenarios. See `strd bench --list`.")
        require_packages(*{package for name in running if (package := self.methods[name].package)})
        for cell in self.cells:
            self.draw(cell, self.draws_per_cell - 1)

    @cached_property
    def reference(self) -> Reference | None:
        return Reference(self.reference_folder) if self.reference_folder else None

    @cached_property
    def methods(self) -> dict[str, Method]:
        return {name: find_method(name) for name in _expanded(self.method_names, list(METHODS))}

    @cached_property
    def scenarios(self) -> dict[str, Scenario]:
        usual = self.reference.scenarios if self.reference else list(SCENARIOS)
        return {name: find_scenario(name) for name in _expanded(self.scenario_names, usual)}

    @cached_property
    def cells(self) -> list[Cell]:
        return [
            Cell(name, gamma)
            for name, scenario in self.scenarios.items()
            for gamma in dict.fromkeys(self.gammas or scenario.gammas)
        ]

    @property
    def draws_per_cell(self) -> int:
        if self.replicates is not None:
            return self.replicates
        return self.reference.replicates if self.reference else PROFILES[self.profile].replicates

    def methods_for(self, cell: Cell, replicate: int) -> list[str]:
        """The methods that run on this draw. Slow ones get the first draws, which all others have too."""
        return [
            name
            for name, method in self.methods.items()
            if not method.only or cell.scenario in method.only or name in self.method_names
            if not method.slow or replicate < self._slow_draws(cell)
        ]

    def _slow_draws(self, cell: Cell) -> int:
        if self.slow_replicates is not None:
            return self.slow_replicates
        profile = PROFILES[self.profile]
        middle = [each for each in self.cells if each.gamma == 0.4] or self.cells
        return profile.slow_replicates * (profile.slow_cells is None or cell in middle[: profile.slow_cells])

    def draws(self) -> Iterator[Draw]:
        """Yield the draws replicate by replicate, so that an interrupted study has some in every cell."""
        for replicate in range(self.draws_per_cell):
            yield from (self.draw(cell, replicate) for cell in self.cells)

    def draw(self, cell: Cell, replicate: int) -> Draw:
        """Make one draw. It depends only on the seed, the scenario, γ and the replicate."""
        if self.reference:
            return Draw(cell, replicate, self.reference.truth(*cell, replicate))
        scenario = self.scenarios[cell.scenario]
        name = cell.scenario.rpartition(":")[2]
        random = np.random.default_rng([self.seed, zlib.crc32(f"{name} {cell.gamma:g}".encode()), replicate])
        try:
            truth = scenario.function(random, cell.gamma)[list(COMPONENTS)].astype(float)
            if truth.empty or not np.isfinite(truth[list(SIGNALS)].to_numpy()).all():
                raise ValueError("only the remainder may have missing values")
        except Exception as error:
            raise InputError(
                f"The scenario {scenario.label!r} failed: {type(error).__name__}: {error}. It must take a "
                f"random generator and γ, and return a DataFrame of {', '.join(COMPONENTS)}."
            ) from error
        return Draw(cell, replicate, truth.reset_index(drop=True))


def _expanded(names: tuple[str, ...], usual: list[str]) -> list[str]:
    return [each for name in names or ("all",) for each in (usual if name == "all" else [name])]
