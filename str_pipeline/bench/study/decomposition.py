"""Decomposition against a known truth. A method is (y) -> the components other than the remainder."""

import zlib
from collections.abc import Iterator
from functools import partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator
from scipy.stats import gmean

from str_core import InputError
from str_core.base.arrays import Floats
from str_core.data.cadence import infer_clock
from str_core.evaluation.baseline import usual_season_length
from str_core.seasons.cycles import CALENDAR_DAYS, steps_per_turn
from str_pipeline.bench.datasets import read_plain
from str_pipeline.bench.document import Table
from str_pipeline.bench.study import methods, scenarios, sections
from str_pipeline.bench.study.calls import Call, explained
from str_pipeline.bench.study.reference import PAPER_COMPONENTS, PAPER_TABLE_1
from str_pipeline.bench.study.sections import BuiltIn, Case, Count, Method, Named, Score, Several, Task

Gammas = Annotated[tuple[Annotated[float, Field(gt=0, allow_inf_nan=False)], ...], Several]
DRAWS_FILE, ERRORS_FILE = "simulated_draws.parquet", "simulated_peer_mse.csv"
RECORDED_KEYS = {"dgp": "scenario", "gamma": "gamma", "rep": "replicate"}
CYCLES = {name + end: name for name in CALENDAR_DAYS for end in ("", "ly")}
CYCLES |= {"daily": "day", "annual": "year"}


class Decomposer(Method):
    built_in: ClassVar = {
        "str": BuiltIn("STR, automatic", methods.str_components),
        "str-paper": BuiltIn("STR, paper's model", methods.paper_components),
        "str-robust": BuiltIn("STR, robust", methods.str_components, options={"robust": True}),
        "str-shifts": BuiltIn(
            "STR, detecting shifts", methods.str_components, options={"detect_shifts": True}
        ),
        "stl": BuiltIn("STL", methods.stl_components, "statsmodels"),
        "stl-robust": BuiltIn("STL, robust", methods.stl_components, "statsmodels", {"robust": True}),
        "tbats": BuiltIn("TBATS", methods.tbats_components, "tbats"),
    }
    replicates: Annotated[int, Field(ge=0)] | None = None
    """In a decomposition, fewer draws for a slow method."""

    def runs_on(self, key: dict[str, Any]) -> bool:
        names = {key["scenario"], f"{key['scenario']} {key['gamma']:g}"}
        is_wanted = self.replicates is None or key["replicate"] < self.replicates
        return is_wanted and bool(not self.only or names & set(self.only))


class Scenario(Named):
    noun: ClassVar = "scenario"
    built_in: ClassVar = {name: BuiltIn(*entry) for name, entry in scenarios.SCENARIOS.items()}

    def draw(self, seed: int, gamma: float, replicate: int) -> pd.DataFrame:
        """The true components. They depend only on the seed, the function's name, γ and the replicate."""
        entropy = [seed, zlib.crc32(f"{self.use.rpartition(':')[2]} {gamma:g}".encode()), replicate]
        np.random.seed(entropy)  # noqa: NPY002 (for scenarios that use the global generator)
        try:
            truth = pd.DataFrame(self._code.load()(np.random.default_rng(entropy), gamma)).rename(columns=str)
            truth = truth[["trend", *truth.columns.drop(["trend", "remainder"]), "remainder"]].astype(float)
            if truth.empty or not np.isfinite(truth.fillna({"remainder": 0})).all(axis=None):
                raise ValueError("only the remainder may have missing values")
        except Exception as error:
            raise InputError(
                f"The scenario {self.key!r} failed: {explained(error, self._code)}. It must take a random "
                "generator and γ, and return a DataFrame of trend, any other components, and remainder."
            ) from error
        is_dated = isinstance(truth.index, pd.DatetimeIndex | pd.PeriodIndex)
        return truth if is_dated else truth.reset_index(drop=True)

    @model_validator(mode="after")
    def _draws(self) -> Self:
        self.draw(0, 0.4, 0)
        return self


class Decomposition(Task):
    keys: ClassVar = ["scenario", "gamma", "replicate"]
    groups: ClassVar = ["scenario", "gamma"]
    unit: ClassVar = "replicate"
    caption: ClassVar = "Root mean squared errors"
    scenarios: Annotated[tuple[Scenario, ...], Several]
    """Built in, or `file.py:function`."""
    methods: Annotated[tuple[Decomposer, ...], Several]
    gammas: Gammas = ()
    """The noise's standard deviations. By default 0.2, 0.4 and 0.6 for the paper's two scenarios, and
    otherwise 0.4.
    """
    replicates: Count = 20
    """The draws for each scenario and γ. A draw depends only on the seed, the scenario, γ and its number."""
    reference: sections.Location | None = None
    """A folder of [recorded draws](bench.md#data) to use instead."""
    arrays: bool = False
    """Give your methods a NumPy array in place of a Series, as `strd bench` does."""

    def names(self) -> dict[str, list[str]]:
        return super().names() | {"scenarios": [each.label for each in self.scenarios]}

    def cells(self) -> list[tuple[Scenario, float]]:
        return [
            (one, gamma)
            for one in self.scenarios
            for gamma in dict.fromkeys(self.gammas or usual_gammas(one.use))
        ]

    def group_names(self) -> list[str]:
        return [name for each, gamma in self.cells() for name in (each.key, f"{each.key} {gamma:g}")]

    def titles(self, *group: Any) -> dict[str, str]:
        label = next((each.label for each in self.scenarios if each.key == group[0]), group[0])
        return {"Scenario": label, "γ": f"{group[1]:g}"}

    def cases(self, seed: int) -> Iterator[Case]:
        """They come replicate by replicate, so that an interrupted study has some in every cell."""
        recorded = dict(list(self._recorded(DRAWS_FILE).groupby(self.keys)))
        for replicate in range(self.replicates):
            for scenario, gamma in self.cells():
                key = (scenario.key, gamma, replicate)
                truth = recorded[key][PAPER_COMPONENTS] if recorded else scenario.draw(seed, gamma, replicate)
                truth = truth.reset_index(drop=True) if recorded else truth
                score = partial(component_scores, truth, self.arrays, replicate == 0)
                yield Case(dict(zip(self.keys, key, strict=True)), score)

    def recorded_scores(self) -> pd.DataFrame:
        wanted = [
            (each.key, gamma, count) for each, gamma in self.cells() for count in range(self.replicates)
        ]
        held = set(self._recorded(DRAWS_FILE)[self.keys].itertuples(index=False, name=None))
        for name, gamma, count in [key for key in wanted if self.reference and key not in held]:
            raise InputError(f"{self.reference} has no draw {count + 1} of {name!r} at γ = {gamma:g}.")
        errors = self._recorded(ERRORS_FILE, "method").set_index(self.keys)
        errors = errors[errors.index.isin(wanted)].reset_index()
        return errors.rename(columns={name: f"mse_{name}" for name in PAPER_COMPONENTS})

    def _recorded(self, file: str, *more: str) -> pd.DataFrame:
        columns = [*RECORDED_KEYS, *more, *PAPER_COMPONENTS]
        table = read_plain(self.reference / file, columns) if self.reference else pd.DataFrame()
        return table.reindex(columns=columns).rename(columns=RECORDED_KEYS)

    def scores(self, table: pd.DataFrame) -> list[Score]:
        names = [name[4:] for name in table if name.startswith("mse_") and name != "mse_remainder"]
        errors = [Score(f"mse_{name}", name.capitalize(), mean="root") for name in [*names, "remainder"]]
        intervals = [(figure, name) for figure in ("coverage", "width") for name in names]
        return errors + [Score(f"{a}_{b}", f"{a.capitalize()} of {b}", None) for a, b in intervals]

    def notes(self) -> list[str]:
        draws = [each.draw(0, 0.4, 0) for each in self.scenarios]
        others = [
            name for truth in draws for name in truth.columns[1:-1].drop(list(cycles_of(truth)["periods"]))
        ]
        return [
            f"{name!r} neither names a cycle nor repeats, so built-in methods estimate it as zero."
            for name in others
        ]

    def further_tables(self, table: pd.DataFrame, summary: pd.DataFrame) -> list[Table]:
        means: dict[str, dict[str, str]] = {}
        others = summary[summary["method"] != self.compared_with].dropna(subset="ratio")
        for (name, method), own in others.groupby(["scenario", "method"], sort=False):
            row = means.setdefault(name, {"Scenario": self.titles(name, 0)["Scenario"]})
            row[self.label(method)] = "–" if own["mean"].isna().any() else f"{gmean(own['ratio']):.2f}"
        printed = [
            (name, gamma, method, *map("{:.4f}".format, errors))
            for (name, gamma, method), errors in PAPER_TABLE_1.items()
            if f"{name} {gamma:g}" in self.group_names()
        ]
        note = (
            "Each method's RMSE ÷ the baseline's on the same draws: the geometric mean over components and γ."
        )
        columns = ["Process", "γ", "Method", *map(str.capitalize, PAPER_COMPONENTS)]
        return [
            Table("Overview", note, pd.DataFrame(means.values()).fillna("")),
            Table("The paper's Table 1", "From its own 100 draws.", pd.DataFrame(printed, columns=columns)),
        ]


def usual_gammas(scenario: str) -> tuple[float, ...]:
    return tuple(dict.fromkeys(gamma for name, gamma, _ in PAPER_TABLE_1 if name == scenario)) or (0.4,)


def cycles_of(truth: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """What methods are told of the seasonal components, which are known by their names or by repeating.

    Without dates, a name is only a guess that the rows are days. A component like "promotion" has no cycle.
    """
    is_dated = not isinstance(truth.index, pd.RangeIndex)
    clock = infer_clock(truth.index if is_dated else pd.date_range("2001", periods=len(truth)), None)
    periods, cycles = {}, {}
    for column in truth.columns[1:-1]:
        name = column.lower().removeprefix("seasonal").removeprefix("season").strip("_")
        if name in CYCLES and is_dated:
            periods[column], cycles[column] = round(steps_per_turn(CYCLES[name], clock)), CYCLES[name]
        elif period := int(name) if name.isdigit() else _repeats_after(truth[column].to_numpy()):
            periods[column] = period
        elif name in CYCLES:
            periods[column] = round(steps_per_turn(CYCLES[name], clock))
        elif not name:
            periods[column] = usual_season_length(clock, ())
    return {"periods": dict(sorted(periods.items(), key=lambda item: item[1])), "cycles": periods | cycles}


def _repeats_after(values: Floats) -> int | None:
    """The fewest rows after which values that are not constant repeat exactly."""
    tolerance = 1e-9 * np.ptp(values)
    lags = np.flatnonzero(np.abs(values[1 : len(values) // 2 + 1] - values[0]) < tolerance) + 1
    return next((int(lag) for lag in lags if np.abs(values[lag:] - values[:-lag]).max() < tolerance), None)


def component_scores(truth: pd.DataFrame, as_array: bool, keeps_estimate: bool, call: Call) -> dict[str, Any]:
    """Signals are scored on every row, and the remainder where the series was observed."""
    y, signals, told = truth.sum(axis=1, skipna=False), list(truth.columns[:-1]), cycles_of(truth)
    if call.package and not all(1 < period < len(y) for period in told["periods"].values()):
        raise InputError(f"The periods {told['periods']} do not fit. Give dates, or names like seasonal_12.")
    # Built-in methods know only trends and cycles, and so estimate any other component as zero.
    wanted = ["trend", *told["periods"]] if call.package else signals
    found = call((y.to_numpy(copy=True) if as_array and not call.package else y,), wanted, len(y), **told)
    estimate, truth = found.reindex(columns=signals, fill_value=0.0), truth.reset_index(drop=True)
    errors = estimate - truth[signals]
    # The remainder is what the signals leave, so its error is minus the sum of theirs.
    errors["remainder"] = errors.sum(axis=1).where(truth["remainder"].notna())
    scores = (errors**2).mean().add_prefix("mse_").to_dict()
    for name in (name for name in signals if f"{name}_lower" in found):
        lower, upper = found[f"{name}_lower"], found[f"{name}_upper"]
        scores[f"coverage_{name}"] = truth[name].between(lower, upper).mean()
        scores[f"width_{name}"] = (upper - lower).mean()
    return scores | ({"estimate": estimate.round(5).to_dict("list")} if keeps_estimate else {})
