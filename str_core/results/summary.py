"""A fit in words."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from str_core.inference.features import autocorrelations
from str_core.remainders.autoregressive import AR
from str_core.terms.base import Block
from str_core.terms.surface import SurfaceBlock

if TYPE_CHECKING:
    from str_core.results.fit import Fit


class Text(str):
    """Shows as it prints, so that `fit.summary()` is readable at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def summary(fit: "Fit") -> str:
    rows, model = fit.sample.rows, fit.model
    first, last = fit.sample.index[[rows.time.argmin(), rows.time.argmax()]]
    facts = {
        "Data": f"{fit.nobs:,} of {len(rows):,} rows, {first} to {last}",
        "Cadence": rows.clock.describe(),
        "Scale": "original" if model.transform is None else _transform(model.transform),
        "Loss": repr(model.loss) + (f", by {fit.estimate.route}" if fit.estimate.route else ""),
        "Remainder": f"{_remainder(fit)}, standard deviation {fit.sigma:.4g}",
        "Search": _search(fit),
        "Freedom": f"{fit.edf:.1f} effective degrees of freedom",
        "Diagnostics": _diagnostics(fit),
    }
    sections = ["STR decomposition", "\n".join(f"{name:<13}{text}" for name, text in facts.items())]
    blocks = fit.problem.design.blocks
    terms = [("term", "kind", "size", "edf", "λ")]
    for block, freedom in zip(blocks, _freedom_by_term(fit), strict=True):
        terms.append(
            (block.term.label, block.term.kind, _size(block), f"{freedom:.1f}", _lambdas(block, fit))
        )
    sections.append(_aligned(terms))
    if len(table := fit.coefficients()):
        lines = [("coefficient", "estimate", "std. error", "95% interval")]
        lines += [
            (
                str(row.Index),
                f"{row.estimate:.4g}",
                f"{row.standard_error:.3g}",
                f"{row.lower:.4g} to {row.upper:.4g}",
            )
            for row in table.itertuples()
        ]
        sections.append(_aligned(lines))
    if fit.warnings:
        sections.append("Warnings\n" + "\n".join(f"- {text}" for text in fit.warnings))
    return Text("\n\n".join(sections))


def _aligned(lines: Sequence[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _transform(name: str | float) -> str:
    return name if isinstance(name, str) else f"Box-Cox with power {name:g}"


def _remainder(fit: "Fit") -> str:
    remainder = fit.estimate.remainder
    if isinstance(remainder, AR) and remainder.coefficients is not None:
        return f"AR({remainder.order}) with " + ", ".join(f"{value:.3f}" for value in remainder.coefficients)
    return remainder.kind.replace("_", " ")


def _search(fit: "Fit") -> str:
    if (search := fit.search) is None:
        return "none, as all parameters were given"
    return f"{search.criterion} reached {search.value:.6g} in {search.evaluations} evaluations"


def _diagnostics(fit: "Fit") -> str:
    used = fit.problem.weights > 0
    remainder = fit.remainder.to_numpy()[used] / fit.problem.scale
    unexplained = remainder.var() / (fit.problem.y[used].var() or 1.0)
    correlation = autocorrelations(remainder, fit.sample.rows.ticks[used], 1)[0]
    large = np.mean(np.abs(remainder) > 3 * np.sqrt(fit.estimate.variance) + 1e-9)
    return (
        f"R² {1 - unexplained:.3f}; remainder's lag-1 autocorrelation {correlation:.2f}; "
        f"{large:.1%} of rows beyond 3 deviations"
    )


def _freedom_by_term(fit: "Fit") -> list[float]:
    design = fit.problem.design
    owners = [penalty.block for penalty in design.penalties]
    used_up = np.bincount(np.array(owners, dtype=int), fit.posterior.solution.traces[1], len(design.blocks))
    return [max(block.size - spent, 0.0) for block, spent in zip(design.blocks, used_up, strict=True)]


def _size(block: Block) -> str:
    if not isinstance(block, SurfaceBlock):
        return str(block.size)
    knots = "fixed" if len(block.time.knots) == 1 else f"{len(block.time.knots)} knots"
    return knots if block.season is None else f"{knots} × {len(block.season.graph.nodes)} nodes"


def _lambdas(block: Block, fit: "Fit") -> str:
    term = next(term for term in fit.model.terms if term.label == block.term.label)
    values = {name: getattr(term, name) for name in term.penalty_names}
    return ", ".join(f"{name} {value:.4g}" for name, value in values.items() if value)
