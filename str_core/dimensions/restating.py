"""Restates a total's history as if it had always held its present parts, so that changes do not bend its fit.

Parts that have ended are taken out. Before a part began, the total is scaled up by the share that the part
had at first, as a price index is chain-linked.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats
from str_core.data.rates import rate_of
from str_core.data.tables import Table
from str_core.dimensions.columns import Member, named, with_components
from str_core.dimensions.completing import merged, turn_of
from str_core.dimensions.panel import Panel

FEWEST_ROWS_TO_LINK = 4
NOTE = "It is fitted as if it had always held its present parts, so its `Fit` has other values before then."


class Restated(NamedTuple):
    """Arrays at all the panel's times. The series is `factor` × that of the present parts + `offset`."""

    values: Floats
    per: Floats | None
    factor: Floats
    offset: Floats


def restated_totals(panel: Panel) -> dict[int, Restated]:
    """By number, the totals that go on, and that a part has joined or left."""
    return {
        total: _linked(panel, total, turnover.joined)
        for total, (key, turnover) in enumerate(zip(panel.hierarchy.totals, panel.turnover, strict=True))
        if key not in panel.ended and (turnover.left or turnover.joined)
    }


def _linked(panel: Panel, total: int, joining: dict[int, list[int]]) -> Restated:
    sums, count = panel.present_sums, len(panel.sums.times)
    values, per = sums.values[total], None if sums.per is None else sums.per[total]
    rest = np.array([values, np.ones(count) if per is None else per])
    factor, offset, is_signed = np.ones(count), np.zeros(count), (values < 0).any()
    length = max(turn_of(panel.grid.rows.clock), FEWEST_ROWS_TO_LINK)
    for place in sorted(joining, reverse=True):
        new = sum(_cells(panel, part) for part in joining[place])
        before = rest - np.nan_to_num(new)
        window = place + np.flatnonzero(~np.isnan((rest - new).sum(axis=0)[place:]))[:length]
        (with_them, without), rest = rate_of(*np.stack([rest, before], 1)[..., window].sum(-1)), before
        if is_signed:
            offset[:place] += np.nan_to_num(with_them - without)
        elif min(with_them, without) > 0:
            factor[:place] *= with_them / without
    linked = values * factor + offset * (1 if per is None else per)
    are_counts = panel.model.family is not None
    return Restated(np.rint(linked) if are_counts else linked, per, factor, offset)


def _cells(panel: Panel, part: int) -> Floats:
    """(2, times): what a part adds to the values and to the denominators of its totals."""
    cells, rows = np.full((2, len(panel.sums.times)), np.nan), panel.rows_of[part]
    values, per = panel.values[rows], np.zeros(len(rows)) if panel.per is None else panel.per[rows]
    places, *means = merged(panel.places[rows], values, per, ~np.isnan(values + per))
    cells[:, places] = means
    return cells


def links_of(panel: Panel, total: int, restated: Restated) -> Table:
    """What leads from a restated total back to the real one, at the times of its span."""
    span, per = panel.sums.span(total), None if panel.sums.per is None else panel.sums.per[total]
    share = np.logical_or.accumulate(~np.isnan(restated.values)) / restated.factor
    if per is not None and restated.per is not None:
        share *= np.nan_to_num(rate_of(restated.per, per), nan=1.0)
    columns = {"y": panel.observed(total), "share": share[span], "offset": restated.offset[span]}
    return Table(panel.sums.times[span], columns | ({} if per is None else {"per": per[span]}))


def as_it_was(own: Member, links: Table, ended: Sequence[Member]) -> Member:
    """Turn the components of a restated total into those of the real one, given its parts that have ended.

    `links` has the rows of its table.
    """
    amounts, share, per = _in_units(own), links.columns["share"], links.columns.get("per")
    amounts["trend"] = amounts["trend"] - links.columns["offset"]
    amounts = {name: values * share for name, values in amounts.items()}
    for part in ended:
        places = own.table.rows.get_indexer(part.table.rows)
        is_in = (places >= 0) & (np.cumsum(~np.isnan(part.table.columns["y"])) > 0)
        is_in &= part.table.rows <= part.table.rows[~np.isnan(part.table.columns["y"])].max()
        weights = 1.0 if per is None or part.per is None else rate_of(part.per, per[places])
        for name, values in _in_units(part).items():
            column = name if name in amounts or name.startswith("seasonal_") else "trend"
            target = amounts.setdefault(column, np.zeros(len(share)))
            target[places[is_in]] += np.nan_to_num(weights * values)[is_in]
    if own.transform.power is not None:
        steps = own.transform.forward(np.cumsum(list(amounts.values()), axis=0))
        amounts = dict(zip(amounts, np.diff(steps, axis=0, prepend=0), strict=True))
    table = with_components(own.table, amounts, own.transform.forward(links.columns["y"]))
    return own._replace(table=table, per=per)


def _in_units(member: Member) -> dict[str, Floats]:
    """What each component adds to those before it, in the data's units."""
    names = named(member.table, "trend", "seasonal_", "effect_")
    columns = {name: member.table.columns[name] for name in names}
    if member.transform.power is None:
        return columns
    steps = member.transform.inverse(np.cumsum(list(columns.values()), axis=0))
    return dict(zip(columns, np.diff(steps, axis=0, prepend=0), strict=True))
