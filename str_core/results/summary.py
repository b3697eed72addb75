"""A fit in words."""

from collections.abc import Sequence

import numpy as np

from str_core.inference.coefficients import constant_coefficients
from str_core.inference.features import autocorrelations
from str_core.inference.state import FittedState
from str_core.modelling.model import FittedModel, Model
from str_core.terms.base import Block
from str_core.terms.smooth import Seasonal


class Text(str):
    """Shows as it prints, so that `state.summary()` is readable at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def summary(fitted: FittedModel) -> str:
    model, state = fitted.model, fitted.state
    rows = state.sample.rows
    first, last = state.sample.index[[rows.time.argmin(), rows.time.argmax()]]
    facts = {
        "Data": f"{np.count_nonzero(state.problem.weights):,} of {len(rows):,} rows, {first} to {last}",
        "Cadence": rows.clock.describe(),
        "Scale": _scale(model),
        "Loss": repr(model.loss) + (f", by {state.estimate.route}" if state.estimate.route else ""),
        "Remainder": f"{state.estimate.remainder.describe()}, standard deviation {state.sigma:.4g}",
        "Search": _search(state),
        "Freedom": f"{state.estimate.edf:.1f} effective degrees of freedom",
        "Diagnostics": _diagnostics(state),
    }
    sections = ["STR decomposition", "\n".join(f"{name:<13}{text}" for name, text in facts.items())]
    blocks = state.problem.design.blocks
    terms = [("term", "kind", "size", "edf", "λ")]
    for block, freedom in zip(blocks, _freedom_by_term(state), strict=True):
        terms.append(
            (
                block.term.label,
                block.term.kind,
                block.describe_size(),
                f"{freedom:.1f}",
                _lambdas(block, model),
            )
        )
    sections.append(_aligned(terms))
    if peaks := [
        f"{term.label}: {', '.join(term.peaks)}"
        for term in state.terms
        if isinstance(term, Seasonal) and term.peaks
    ]:
        sections.append("Sharp peaks\n" + "\n".join(peaks))
    if len(table := constant_coefficients(state, 95)):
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
    if fitted.warnings:
        sections.append("Warnings\n" + "\n".join(f"- {text}" for text in fitted.warnings))
    return Text("\n\n".join(sections))


def _aligned(lines: Sequence[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _scale(model: Model) -> str:
    if model.family is not None:
        return f"original, from {model.family!r} counts with a log link; coefficients are logarithms"
    if model.growth is not None:
        return f"original; seasons and noise grow as the level to the power {model.growth.exponent:.2f}"
    if model.transform is None:
        return "original"
    return model.transform if isinstance(model.transform, str) else f"Box-Cox with power {model.transform:g}"


def _search(state: FittedState) -> str:
    if (search := state.estimate.search) is None:
        return "none, as all parameters were given"
    return f"{search.criterion} reached {search.value:.6g} in {search.evaluations} evaluations"


def _diagnostics(state: FittedState) -> str:
    used, reading = state.problem.weights > 0, state.at_fitted_rows
    remainder = (reading.y - reading.total())[used] / state.problem.scale
    unexplained = remainder.var() / (state.problem.y[used].var() or 1.0)
    correlation = autocorrelations(remainder, state.sample.rows.ticks[used], 1)[0]
    large = np.mean(np.abs(remainder) > 3 * np.sqrt(state.estimate.variance) + 1e-9)
    return (
        f"R² {1 - unexplained:.3f}; remainder's lag-1 autocorrelation {correlation:.2f}; "
        f"{large:.1%} of rows beyond 3 deviations"
    )


def _freedom_by_term(state: FittedState) -> list[float]:
    design = state.problem.design
    owners = [penalty.block for penalty in design.penalties]
    used_up = np.bincount(np.array(owners, dtype=int), state.posterior.solution.traces[1], len(design.blocks))
    return [max(block.size - spent, 0.0) for block, spent in zip(design.blocks, used_up, strict=True)]


def _lambdas(block: Block, model: Model) -> str:
    term = next(term for term in model.terms if term.label == block.term.label)
    values = {name: getattr(term, name) for name in term.penalty_names}
    return ", ".join(f"{name} {value:.4g}" for name, value in values.items() if value)
