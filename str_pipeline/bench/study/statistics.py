"""Means and paired comparisons. The jackknife resamples series or draws, or a lone series' origins."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from str_core.base.arrays import Floats
from str_pipeline.bench.study.sections import Score, Task

ALL = "(all)"
FALSE_DISCOVERY_RATE = 0.05
FEWEST_PAIRS = 3
ROUNDING = 1e-9
INVERSES = {"plain": np.positive, "root": np.sqrt, "geometric": np.exp}
FIGURES = [
    "mean",
    "standard_error",
    "worst",
    "pairs",
    "ratio",
    "ratio_lower",
    "ratio_upper",
    "wins",
    "p_value",
]


def by_series(task: Task, table: pd.DataFrame, unit: str) -> pd.DataFrame:
    """A row for each method on each series, with its means over origins. One failure makes them NaN.

    A case that none of the study's methods finished is left out for all, since it does not tell them apart.
    """
    keys, numbers = [*task.groups, unit], table.drop(columns=task.keys).select_dtypes("number")
    is_own = table["method"].isin([method.key for method in task.methods])
    finished = (is_own & table["failure"].isna()).groupby([table[key] for key in task.keys], dropna=False)
    usable = table[keys].assign(usable=finished.transform("any")).groupby(keys)["usable"].transform("any")
    kept = finished.transform("any") | (~is_own & usable)
    names = [table.loc[kept, key] for key in (*keys, "method")]
    means = numbers[kept].groupby(names, sort=False).mean()
    return means.mask(numbers[kept].isna().groupby(names, sort=False).any()).reset_index("method")


def summarise(task: Task, table: pd.DataFrame) -> pd.DataFrame:
    """A row for each group, method and score. docs/study-file.md describes the columns."""
    rows, scores = [], task.scores(table)
    for group, cases, own in groups_of(task, table):
        base = own[own["method"] == task.compared_with]
        for method, attempts in cases.groupby("method", sort=False):
            failed = attempts.groupby([*task.groups, task.unit])["failure"].count() > 0
            about = dict(zip(task.groups, group, strict=True)) | {"method": method}
            about |= {"series": len(failed), "failures": failed.sum()}
            mine = own[own["method"] == method]
            for score in scores:
                if cases[score.column].notna().any() or score == scores[0]:
                    paired = compare(mine, base, score) if score.better else {}
                    rows.append(about | {"score": score.column} | _mean(mine, score) | paired)
    summary = pd.DataFrame(rows, columns=[*task.groups, "method", "series", "failures", "score", *FIGURES])
    summary = summary.astype(dict.fromkeys(FIGURES, float)).assign(q_value=np.nan)
    if (tested := summary["p_value"].notna()).any():
        summary.loc[tested, "q_value"] = stats.false_discovery_control(summary.loc[tested, "p_value"])
    return summary.assign(significant=(summary["q_value"] < FALSE_DISCOVERY_RATE) & summary["mean"].notna())


def groups_of(task: Task, table: pd.DataFrame) -> Iterator[tuple[Any, pd.DataFrame, pd.DataFrame]]:
    """Each group with its cases and their means by series. Groups of real series are then also pooled."""
    groups = list(table.groupby(task.groups, sort=False))
    if task.groups == ["group"] and len(groups) > 1:
        groups.append(((ALL,), table[table.groupby("method")["group"].transform("nunique") == len(groups)]))
    for group, cases in groups:
        yield group, cases, by_series(task, cases, task.unit_of(cases))


def _mean(rows: pd.DataFrame, score: Score) -> dict[str, float]:
    """A method that failed on some series has no mean, since that of the rest would flatter it."""
    if rows.empty or rows[score.column].isna().any():
        return {}
    means = _resampled(rows, score)
    worst = rows[score.column].agg("min" if score.better == "higher" else "max")
    mean = INVERSES[score.mean](means[0])
    slope = {"plain": 1, "root": 0.5 / mean if mean else 0, "geometric": mean}[score.mean]
    worst = np.sqrt(worst) if score.mean == "root" else worst
    return {"mean": mean, "standard_error": slope * _standard_error(means), "worst": worst}


@np.errstate(divide="ignore", invalid="ignore")
def compare(own: pd.DataFrame, base: pd.DataFrame, score: Score) -> dict[str, float]:
    """On the series that both finished. For a plain mean, the test is exactly the paired t-test."""
    own, base = own.align(base, join="inner", axis=0)
    gains = (base[score.column] - own[score.column]) * (1 if score.better == "lower" else -1)
    is_paired, has_failed = gains.notna(), own[score.column].isna()
    if not is_paired.any():
        return {}
    # A tie is half a win, and a failure is a loss.
    points = (0.5 + np.sign(gains) / 2).fillna(1.0).mask(has_failed, 0.0)
    ours, theirs = (_resampled(rows[is_paired], score) for rows in (own, base))
    ratio = INVERSES[score.mean](ours[0]) / INVERSES[score.mean](theirs[0])
    found = {"pairs": (pairs := is_paired.sum()), "ratio": ratio, "wins": points.mean()}
    if pairs >= FEWEST_PAIRS and np.abs(ours - theirs).max() > ROUNDING * abs(theirs[0]):
        gap, error, t = ours[0] - theirs[0], _standard_error(ours - theirs), stats.t(pairs - 1)
        if score.mean == "geometric":
            ends = gap + t.ppf([0.025, 0.975]) * error
        else:
            ends = _fieller_interval(ours, theirs, t.ppf(0.975))
        found["ratio_lower"], found["ratio_upper"] = INVERSES[score.mean](ends)
        found["p_value"] = 2 * t.sf(abs(gap) / error)
    return found


def _fieller_interval(ours: Floats, theirs: Floats, critical: float) -> Floats:
    """The ratios r for which the paired test of ours - r × theirs passes. So it agrees with the p-value."""
    means, covariance = [ours[0], theirs[0]], (len(ours) - 2) * np.cov(ours[1:], theirs[1:], bias=True)
    form = np.outer(means, means) - critical**2 * covariance
    roots, ratio = np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]), ours[0] / theirs[0]
    # Scores in exact proportion give a double root, which rounding may make complex.
    if np.allclose(roots, ratio, rtol=1e-6):
        return np.array([ratio, ratio])
    roots = roots[np.isreal(roots)].real
    return np.array([roots[roots < ratio].max(initial=0), roots[roots > ratio].min(initial=np.inf)])


@np.errstate(divide="ignore", invalid="ignore")
def _resampled(rows: pd.DataFrame, score: Score) -> Floats:
    """The mean of all the series, and then the mean without each in turn."""
    values = rows[score.column].to_numpy()
    weights = rows.eval(score.weight).to_numpy() if score.weight else np.ones(len(rows))
    totals = weights * (np.log(np.maximum(values, ROUNDING)) if score.mean == "geometric" else values)
    return (totals.sum() - np.r_[0, totals]) / (weights.sum() - np.r_[0, weights])


def _standard_error(resampled: Floats) -> float:
    return np.sqrt((len(resampled) - 2) * resampled[1:].var())


def worsened(task: Task, table: pd.DataFrame, last: pd.DataFrame, tolerance: float) -> Iterator[str]:
    """Say where a method fails or scores worse than in the last run, on the series that both runs have.

    Where the data has changed too, the difference must also be significant, if there are series to test it.
    """
    keys, last = [*task.groups, "method", task.unit], last.reindex(columns=table.columns)
    now, before = (by_series(task, rows, task.unit).reset_index().set_index(keys) for rows in (table, last))
    states = [rows.groupby(keys).agg({"failure": "count", "data_hash": "last"}) for rows in (table, last)]
    for (*group, method), both in (
        states[0].join(states[1].add_suffix("_last"), how="inner").groupby(keys[:-1])
    ):
        place = f"{task.label(method)} on {', '.join(task.titles(*group).values())}"
        if broken := len(both.query("failure > 0 and failure_last == 0")):
            yield f"{place} now fails on {broken} of the series that it finished in the last run."
        is_same = both["data_hash"].tolist() == both["data_hash_last"].tolist()
        for score in (score for score in task.scores(table) if score.better):
            found = compare(now[now.index.isin(both.index)], before, score)
            change = (found.get("ratio", 1) - 1) * (1 if score.better == "lower" else -1)
            if change > tolerance and (is_same or not found.get("p_value", 0) > FALSE_DISCOVERY_RATE):
                yield f"{place} is worse than in the last run by {change:.1%} ({score.title})."
