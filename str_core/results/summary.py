"""A fit in words, as text or for a notebook."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from str_core.inference.coefficients import constant_coefficients, holiday_effects
from str_core.inference.diagnostics import Diagnosis
from str_core.inference.episodes import measured_episodes
from str_core.inference.features import autocorrelations
from str_core.inference.state import FittedState
from str_core.modelling.model import FittedModel, Model
from str_core.terms.base import Block
from str_core.terms.smooth import Seasonal

TITLE = "STR decomposition"
SHOCKS_SHOWN = 10

Table: TypeAlias = Sequence[tuple[str, ...]]
"""A table of text, whose first row holds the headings."""


class Text(str):
    """Text whose repr is the text itself, so that `fit.summary()` is readable at a prompt."""

    def __repr__(self) -> str:
        return str(self)


class Summary(NamedTuple):
    facts: dict[str, str]
    tables: list[Table]
    lists: dict[str, Sequence[str]]

    @classmethod
    def of(cls, fitted: FittedModel, diagnosis: Diagnosis, aic: float | None) -> "Summary":
        model, state = fitted.model, fitted.state
        rows = state.sample.rows
        first, last = state.sample.index[[rows.time.argmin(), rows.time.argmax()]]
        facts = {
            "Data": f"{np.count_nonzero(state.problem.weights):,} of {len(rows):,} rows, {first} to {last}",
            "Cadence": rows.clock.describe(),
            **_rate(state),
            "Scale": _scale(model),
            "Loss": repr(model.loss) + (f", by {state.estimate.route}" if state.estimate.route else ""),
            "Remainder": f"{state.estimate.remainder.describe()}, standard deviation {state.sigma:.4g}",
            "Search": _search(state),
            "Freedom": f"{state.estimate.edf:.1f} effective degrees of freedom",
            **({} if aic is None else {"AIC": f"{aic:.1f}"}),
            "Diagnostics": _diagnostics(state),
        }
        tables = [_terms(model, state), *_effects(state), _shocks(state), _checks(diagnosis)]
        peaks = [
            f"{t.label}: {', '.join(t.peaks)}" for t in state.terms if isinstance(t, Seasonal) and t.peaks
        ]
        lists = {"Sharp peaks": peaks, "Warnings": [*fitted.warnings, *diagnosis.warnings]}
        return cls(
            facts,
            [table for table in tables if len(table) > 1],
            {title: lines for title, lines in lists.items() if lines},
        )

    def text(self) -> str:
        sections = [TITLE, "\n".join(f"{name:<13}{text}" for name, text in self.facts.items())]
        sections += map(_aligned, self.tables)
        sections += ["\n- ".join([title, *lines]) for title, lines in self.lists.items()]
        return Text("\n\n".join(sections))

    def html(self) -> str:
        def cells(tag: str, texts: Sequence[str]) -> str:
            return "".join(
                f'<{tag} style="text-align:left;padding-right:1em">{escape(text)}</{tag}>' for text in texts
            )

        facts = "".join(
            f"<tr>{cells('th', [name])}{cells('td', [text])}</tr>" for name, text in self.facts.items()
        )
        parts = [f"<h4>{TITLE}</h4><table>{facts}</table>"]
        for head, *lines in self.tables:
            body = "".join(f"<tr>{cells('td', line)}</tr>" for line in lines)
            parts.append(f"<table><thead><tr>{cells('th', head)}</tr></thead><tbody>{body}</tbody></table>")
        parts += [f"<h5>{title}</h5><ul>{cells('li', lines)}</ul>" for title, lines in self.lists.items()]
        return f"<div>{''.join(parts)}</div>"


def _terms(model: Model, state: FittedState) -> Table:
    pairs = zip(state.problem.design.blocks, _freedom_by_term(state), strict=True)
    return [("term", "kind", "size", "edf", "λ")] + [
        (block.term.label, block.term.kind, block.describe_size(), f"{freedom:.1f}", _lambdas(block, model))
        for block, freedom in pairs
    ]


def _effects(state: FittedState) -> list[Table]:
    blocks = [block for block in state.problem.design.blocks if block.term.role != "trend"]
    # Most models have no effects, and building the empty tables would double the cost of their summary.
    if not any(block.reported_sums or block.whole_effects for block in blocks):
        return []
    constants, holidays = constant_coefficients(state, 95), holiday_effects(state, 95)
    return [
        _estimates("coefficient", constants[~constants["term"].isin(holidays["term"])]),
        _estimates("whole effect of", holidays),
    ]


def _estimates(what: str, table: pd.DataFrame) -> Table:
    return [(what, "estimate", "std. error", "95% interval")] + [
        (
            str(row.Index),
            f"{row.estimate:.4g}",
            f"{row.standard_error:.3g}",
            f"{row.lower:.4g} to {row.upper:.4g}",
        )
        for row in table.itertuples()
    ]


def _shocks(state: FittedState) -> Table:
    """The largest shocks, in order of time."""
    (found, sizes), index = measured_episodes(state, 95), state.sample.index
    shown = np.sort(np.argsort(-np.abs(sizes[0]), kind="stable")[:SHOCKS_SHOWN])
    lines = [
        (kind, str(index[rows[0]]), str(index[rows[-1]]), f"{size:.4g}", f"{lower:.4g} to {upper:.4g}")
        for (kind, rows, *_), (size, lower, upper) in ((found[place], sizes[:, place]) for place in shown)
    ]
    more = [(f"{len(found) - len(shown):,} smaller", "", "", "", "")] * (len(found) > len(shown))
    return [("shock", "start", "end", "size", "95% interval"), *lines, *more]


def _checks(diagnosis: Diagnosis) -> Table:
    return [("test", "size", "p", "result")] + [
        (check.name, f"{check.size:z.2f}", check.p_in_words, "flagged" if check.is_flagged else "ok")
        for check in diagnosis.checks
    ]


def _aligned(lines: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _rate(state: FittedState) -> dict[str, str]:
    if (noise := state.rate_noise) is None:
        return {}
    value, per = state.sample.value, state.sample.per
    return {
        "Rate": f"{value} per {per}; at {noise.denominator:,.6g} {per} the noise is {noise.sampling:.3g} "
        f"from sampling, and {noise.extra:.3g} that does not shrink"
    }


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
    if state.rate_noise is not None:
        remainder = remainder * np.sqrt(state.problem.weights[used])
    large = np.mean(np.abs(remainder) > 3 * np.sqrt(state.estimate.variance) + 1e-9)
    return (
        f"R² {1 - unexplained:.3f}; remainder's lag-1 autocorrelation {correlation:.2f}; "
        f"{large:.1%} of rows beyond 3 deviations"
    )


def _freedom_by_term(state: FittedState) -> list[float]:
    design = state.problem.design
    owners = [penalty.block for penalty in design.penalties]
    used_up = np.bincount(
        np.array(owners, dtype=int), state.posterior.solution.penalty_traces, len(design.blocks)
    )
    return [max(block.size - spent, 0.0) for block, spent in zip(design.blocks, used_up, strict=True)]


def _lambdas(block: Block, model: Model) -> str:
    term = next(term for term in model.terms if term.label == block.term.label)
    values = {name: getattr(term, name) for name in term.penalty_names}
    return ", ".join(f"{name} {value:.4g}" for name, value in values.items() if value)
