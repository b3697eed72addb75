"""What lies behind the components: constant coefficients, coefficient paths and seasonal surfaces."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from str_core.base.arrays import Floats, Sparse, from_dense, placed
from str_core.base.errors import InputError
from str_core.base.plain import as_number, suggestion
from str_core.data.rows import Rows
from str_core.inference.posterior import Quantity
from str_core.inference.state import FittedState
from str_core.inference.tables import Curve, normal_quantile, with_interval
from str_core.terms.base import Block, Sums
from str_core.terms.curves import CurveBlock

CURVE_POINTS = 101

SomeBlock = TypeVar("SomeBlock", bound=Block)


def _gains(state: FittedState, block: Block) -> Floats:
    """The factors that convert a block's coefficients to the data's units. For counts they stay logs."""
    if state.dispersion is not None:
        return np.ones(len(state.sample.values))
    return np.nan_to_num(state.components.gains[state.problem.design.blocks.index(block)])


def _constants(state: FittedState, block: Block, sums: Sums) -> Sparse:
    """Where effects grow with the level, each is given as its average over the rows that it acts on."""
    columns = state.problem.columns[state.problem.design.blocks.index(block)]
    reach, used = abs(columns).T, state.problem.weights > 0
    total = reach @ used.astype(float)
    gains = np.divide(reach @ (used * _gains(state, block)), total, np.ones(block.size), where=total > 0)
    places = {label: place for place, label in enumerate(block.labels)}
    matrix = np.zeros((len(sums), block.size))
    for row, (name, labels) in enumerate(sums.items()):
        for label, share in {**dict.fromkeys(labels, 1.0), **block.shares.get(name, {})}.items():
            matrix[row, places[label]] = share * gains[places[labels[-1]]]
    return _in_design(state, block, from_dense(matrix))


def _with_daily_patterns(state: FittedState, block: Block, sums: Sums) -> Sparse:
    """Add to each holiday's own effect what it gains, on average, by taking the pattern of a day off."""
    problem, matrix = state.problem, _constants(state, block, sums)
    columns = problem.columns[problem.design.blocks.index(block)]
    labels = [block.free_days.get(name) for name in sums]
    marking = np.array([[label == own for label in labels] for own in block.labels], dtype=float)
    marks = sparse.csr_array(abs(columns) @ from_dense(marking))
    if not len(days := np.flatnonzero((marks.sum(axis=1) > 0) & (problem.weights > 0))):
        return matrix
    shares = marks[days].toarray().T
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
    rows = problem.rows.take(days)
    for other in problem.design.blocks:
        is_related = other.season and other.term.holiday_sources == block.term.holiday_sources
        if is_related and (due := other.columns_due_to_holidays(rows)) is not None:
            due, gains = _in_design(state, other, due), np.ones(len(days))
            if state.has_growth:
                # Under growth, the slope halfway along the change converts it to the data's units.
                change = state.posterior.mean(Quantity.of(due))
                gains = state.transform.stretch(state.at_fitted_rows.total()[days] - change / 2)
            matrix += from_dense(shares * gains) @ due
    return matrix


def _in_design(state: FittedState, block: Block, matrix: Sparse) -> Sparse:
    """Widen a matrix on the block's own coefficients to those of the whole design."""
    design = state.problem.design
    return placed(matrix, design.slice_of(block.term.label).start, design.size)


def _estimates(
    state: FittedState, matrix: Sparse, level: float, noise: Floats | None = None
) -> dict[str, Floats]:
    """The columns for `matrix @ coefficients`. `noise` is as in a `Quantity`."""
    quantity = Quantity.of(matrix) if noise is None else Quantity.of(matrix)._replace(noise=noise)
    [error] = state.posterior.standard_errors([quantity])
    return estimate_columns(Curve(state.posterior.mean(quantity), error), level)


def estimate_columns(curve: Curve, level: float) -> dict[str, Floats]:
    estimate, lower, upper = with_interval("estimate", curve, level).values()
    return {"estimate": estimate, "standard_error": curve.error, "lower": lower, "upper": upper}


def find_block(name: str, blocks: Sequence[SomeBlock], what: str) -> SomeBlock:
    labels = {block.term.label: block for block in blocks}
    if name not in labels:
        raise InputError(
            f"The model has no {what} named {name!r}. " + (suggestion(name, labels) if labels else "")
        )
    return labels[name]


def _table_of_sums(
    state: FittedState,
    sums: Callable[[Block], Sums],
    matrix: Callable[[FittedState, Block, Sums], Sparse],
    level: float,
) -> pd.DataFrame:
    tables = [
        pd.DataFrame(
            {"term": block.term.label} | _estimates(state, matrix(state, block, own), level),
            index=list(own),
        )
        for block in state.problem.design.blocks
        if block.term.role != "trend" and (own := sums(block))
    ]
    empty = pd.DataFrame(columns=["term", "estimate", "standard_error", "lower", "upper"])
    return pd.concat(tables) if tables else empty


def constant_coefficients(state: FittedState, level: float) -> pd.DataFrame:
    table = _table_of_sums(state, lambda block: block.reported_sums, _constants, level)
    for term in state.terms:
        table = term.reported(table, normal_quantile(level))
    return table.rename_axis("coefficient")


def holiday_effects(state: FittedState, level: float) -> pd.DataFrame:
    table = _table_of_sums(state, lambda block: block.whole_effects, _with_daily_patterns, level)
    return table.rename_axis("holiday")


def coefficient_path(state: FittedState, name: str, level: float) -> pd.DataFrame:
    covariates = [block for block in state.problem.design.blocks if block.term.is_covariate]
    block = find_block(name, covariates, "covariate")
    columns, variance = block.coefficient_at(state.sample.rows, state.posterior.lambdas_of(block))
    gains = _gains(state, block)
    matrix = _in_design(state, block, sparse.csr_array(columns * gains[:, None]))
    return pd.DataFrame(_estimates(state, matrix, level, variance * gains**2), index=state.sample.index)


def curve_blocks(state: FittedState) -> list[CurveBlock]:
    return [block for block in state.problem.design.blocks if isinstance(block, CurveBlock)]


def curve(state: FittedState, name: str, at: Any, level: float) -> pd.DataFrame:
    """Where effects grow with the level, it is given at their average size."""
    block = find_block(name, curve_blocks(state), "smooth covariate")
    values = np.linspace(block.knots[0], block.knots[-1], CURVE_POINTS) if at is None else _finite(at)
    gain = _gains(state, block)[state.problem.weights > 0].mean()
    noise = block.variance_at(values, state.posterior.lambdas_of(block)) * gain**2
    matrix = _in_design(state, block, block.curve_at(values) * gain)
    return pd.DataFrame(_estimates(state, matrix, level, noise), index=pd.Index(values, name=name))


def _finite(given: Any) -> Floats:
    values = np.array([as_number(value) for value in np.ravel(np.asarray(given, dtype=object))])
    if len(values) == 0 or not np.isfinite(values).all():
        raise InputError(f"`at` must list one or more values of the covariate, not {given!r}.")
    return values


def surface(state: FittedState, name: str, level: float) -> pd.DataFrame:
    blocks = state.problem.design.blocks
    block = find_block(name, [b for b in blocks if b.season], "seasonal surface")
    assert block.season is not None and block.grid is not None
    positions = np.array([min(node) for node in block.season.graph.nodes])
    index = pd.MultiIndex.from_product(
        [_stamps_of(np.array(block.grid.knots), state.sample.rows), positions], names=["time", "position"]
    )
    matrix = _in_design(state, block, block.node_values())
    return pd.DataFrame(_estimates(state, matrix, level), index=index).sort_index()


def _stamps_of(times: Floats, rows: Rows) -> pd.Index:
    """Knots on the local clock, to the second."""
    if rows.local is None:
        return pd.Index(times)
    order = np.argsort(rows.time)
    beyond = (times - np.clip(times, rows.time.min(), rows.time.max())) * rows.clock.step_days * 86400
    seconds = np.interp(times, rows.time[order], rows.local[order] / 1e6) + beyond
    return pd.DatetimeIndex(np.rint(seconds).astype(np.int64).view("M8[s]"))
