"""The scores on real series as a document."""

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from scipy.stats import gmean

from str_core.results.drawing import INK, MODEL
from str_pipeline.bench import x13
from str_pipeline.bench.document import Document, Picture, Table, picture
from str_pipeline.bench.machine import describe_machine
from str_pipeline.bench.real.comparison import RATIOS, against_best_peer, against_x13, comparable
from str_pipeline.bench.real.corpus import KEYS
from str_pipeline.bench.real.scoring import INSTALLED_X13, OURS

WORST_SHOWN = 10
TITLES = {"error": "Error", "interval_score": "Interval score"}


def real_report(forecasts: pd.DataFrame, adjustments: pd.DataFrame) -> Document:
    scores = pd.concat([forecasts, adjustments])
    ours, failed = scores[scores["method"] == OURS], scores[scores["failure"].notna()]
    summary = (
        f"The default model on {len(ours):,} series, in {ours['cpu_seconds'].sum():,.0f} CPU seconds. "
        f"{len(failed):,} failed. {describe_machine()}"
    )
    sections: list[Table | Picture] = []
    if len(failed):
        rows = failed[[*KEYS, "method", "failure"]].set_axis(["Group", "Series", "Method", "Reason"], axis=1)
        sections.append(Table("Failures", "These series are left out of every method's means.", rows))
    if len(comparable(forecasts)):
        groups, series = against_best_peer(forecasts), _series_ratios(forecasts)
        sections += [_overview(groups), _every_method(groups), _worst(series), _spread(series)]
    if len(comparable(adjustments)):
        sections.append(_adjustment(adjustments))
    return Document("STR on real series", summary, sections)


def _figures(row: pd.Series, *, with_peers: bool) -> dict[str, str]:
    ratios = {
        title: f"{row[score]:.3f}" + (f" ({row[f'best_{score}']})" if with_peers else "")
        for score, title in TITLES.items()
    }
    return ratios | {"Coverage": f"{row['coverage']:.3f}", "Below zero": f"{row['below_zero']:.1%}"}


def _overview(groups: pd.DataFrame) -> Table:
    ours = groups[groups["method"] == OURS]
    rows = [
        {"Group": row["group"], "Series": row["series"]} | _figures(row, with_peers=True)
        for _, row in ours.iterrows()
    ]
    means = {title: f"{gmean(ours[score]):.3f}" for score, title in TITLES.items()}
    rows.append(dict.fromkeys(rows[0], "") | {"Group": "geometric mean"} | means)
    note = (
        "STR's mean scaled error and 95% interval score, each divided by that of the best peer, which is "
        "named. Below zero is the share of negative lower bounds for series that never were negative."
    )
    return Table("Forecasts", note, pd.DataFrame(rows))


def _every_method(groups: pd.DataFrame) -> Table:
    rows = [
        {"Group": group, "Method": row["method"]} | _figures(row, with_peers=False)
        for group, methods in groups.groupby("group", sort=False)
        for _, row in methods.sort_values("error").iterrows()
    ]
    return Table("Forecasts of every method", "Divided by the same best peers.", pd.DataFrame(rows))


def _series_ratios(forecasts: pd.DataFrame) -> pd.DataFrame:
    """STR's scores on each series, divided by the median of the peers' on that series."""
    table = comparable(forecasts).set_index(KEYS)
    ours, peers = table[table["method"] == OURS], table[table["method"] != OURS]
    return (ours[RATIOS] / peers.groupby(KEYS)[RATIOS].median().reindex(ours.index)).reset_index()


def _worst(series: pd.DataFrame) -> Table:
    rows = (
        series.nlargest(WORST_SHOWN, "error").round(2).set_axis(["Group", "Series", *TITLES.values()], axis=1)
    )
    return Table("Worst forecasts", "STR's scores divided by the median peer's on the same series.", rows)


def _spread(series: pd.DataFrame) -> Picture:
    note = "A dot for each series: STR's score divided by the median peer's. Bars mark each group's median."
    groups = list(series["group"].unique())
    with picture("real-forecasts", "Forecasts by series", note, 1.2 + 0.6 * len(groups)) as (figure, made):
        for axes, (score, title) in zip(figure.subplots(1, 2, sharey=True), TITLES.items(), strict=True):
            for place, group in enumerate(groups):
                ratios = series.loc[series["group"] == group, score]
                heights = place + np.linspace(-0.3, 0.3, len(ratios) + 2)[1:-1]
                axes.plot(ratios, heights, ".", color=MODEL, alpha=0.5)
                axes.vlines(ratios.median(), place - 0.4, place + 0.4, color=INK, linewidth=2)
            axes.axvline(1, color=INK, linewidth=0.8)
            axes.set(
                xscale="log",
                xmargin=0.05,
                ylim=(len(groups) - 0.5, -0.5),
                title=f"{title} ÷ the median peer's",
            )
            axes.xaxis.set_major_locator(LogLocator(base=2))
            axes.xaxis.set_major_formatter(StrMethodFormatter("{x:.3g}"))
            axes.xaxis.set_minor_formatter(NullFormatter())
            axes.set_yticks(range(len(groups)), groups)
    return made


def _adjustment(adjustments: pd.DataFrame) -> Table:
    table = against_x13(adjustments)
    counts = table["still_seasonal"].astype(int).astype(str) + " of " + table["series"].astype(str)
    rows = table.drop(columns="series").map(lambda ratio: "" if np.isnan(ratio) else f"{ratio:.2f}")
    rows = rows.assign(still_seasonal=counts).reset_index()
    note = (
        "Geometric means of the ratios to X-13. The worst rewrite is in deviations of X-13's irregular. "
        + (
            f"{INSTALLED_X13} is the program on this machine."
            if INSTALLED_X13 in table.index
            else x13.NOT_INSTALLED
        )
    )
    return Table(
        "Seasonal adjustment", note, rows.rename(columns=lambda name: name.replace("_", " ").capitalize())
    )
