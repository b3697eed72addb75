"""What lies behind the components: constant coefficients, coefficient paths and seasonal surfaces."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from str_core.base.arrays import Floats, placed
from str_core.base.errors import InputError
from str_core.base.plain import suggestion
from str_core.data.rows import Rows
from str_core.inference.posterior import Quantity
from str_core.inference.tables import Curve, with_interval
from str_core.modelling.decay_rates import with_rates
from str_core.terms.base import Block, ColumnBlock
from str_core.terms.covariates import CovariateTerm
from str_core.terms.surface import SurfaceBlock

if TYPE_CHECKING:
    from str_core.results.fit import Fit


def _columns(fit: "Fit", block: Block, quantity: Quantity, level: float) -> dict[str, Floats]:
    """`quantity` is on the block's own coefficients."""
    design = fit.problem.design
    start = design.slices[design.blocks.index(block)].start
    quantity = quantity._replace(matrix=placed(quantity.matrix, start, design.size))
    curve = Curve(fit.posterior.mean(quantity), fit.posterior.standard_errors([quantity])[0])
    estimate, lower, upper = with_interval("estimate", curve, level).values()
    return {"estimate": estimate, "standard_error": curve.error, "lower": lower, "upper": upper}


def _find(name: str, blocks: list[Block], what: str) -> Block:
    labels = {block.term.label: block for block in blocks}
    if name not in labels:
        raise InputError(
            f"The model has no {what} named {name!r}. " + (suggestion(name, labels) if labels else "")
        )
    return labels[name]


def constant_coefficients(fit: "Fit", level: float) -> pd.DataFrame:
    tables = [
        pd.DataFrame(
            {"term": block.term.label}
            | _columns(fit, block, Quantity.of(sparse.eye_array(block.size, format="csr")), level),
            index=list(block.labels),
        )
        for block in fit.problem.design.blocks
        if isinstance(block, ColumnBlock) and block.term.role != "trend" and block.size
    ]
    empty = pd.DataFrame(columns=["term", "estimate", "standard_error", "lower", "upper"])
    return (with_rates(pd.concat(tables), fit.terms, level) if tables else empty).rename_axis("coefficient")


def coefficient_path(fit: "Fit", name: str, level: float) -> pd.DataFrame:
    covariates = [block for block in fit.problem.design.blocks if isinstance(block.term, CovariateTerm)]
    block, rows = _find(name, covariates, "covariate"), fit.sample.rows
    assert isinstance(block.term, CovariateTerm)
    active = rows.between(block.term.start, None).astype(float)
    if isinstance(block, SurfaceBlock):
        beyond = block.surface_beyond(rows, active, fit.posterior.lambdas_of(block))
        quantity = Quantity.of(block.surface_at(rows, active) + beyond.columns)._replace(
            noise=beyond.variance
        )
    else:
        quantity = Quantity.of(sparse.csr_array(active[:, None]))
    return pd.DataFrame(_columns(fit, block, quantity, level), index=fit.sample.index)


def surface(fit: "Fit", name: str, level: float) -> pd.DataFrame:
    blocks = fit.problem.design.blocks
    block = _find(name, [b for b in blocks if isinstance(b, SurfaceBlock) and b.season], "seasonal surface")
    assert isinstance(block, SurfaceBlock) and block.season is not None
    positions = np.array([min(node) for node in block.season.graph.nodes])
    index = pd.MultiIndex.from_product(
        [_stamps_of(block.time.knots, fit.sample.rows), positions], names=["time", "position"]
    )
    return pd.DataFrame(
        _columns(fit, block, Quantity.of(block.node_values()), level), index=index
    ).sort_index()


def _stamps_of(times: Floats, rows: Rows) -> pd.Index:
    """Knots on the local clock, to the second."""
    if rows.local is None:
        return pd.Index(times)
    order = np.argsort(rows.time)
    beyond = (times - np.clip(times, rows.time.min(), rows.time.max())) * rows.clock.step_days * 86400
    seconds = np.interp(times, rows.time[order], rows.local[order] / 1e6) + beyond
    return pd.DatetimeIndex(np.rint(seconds).astype(np.int64).view("M8[s]"))
