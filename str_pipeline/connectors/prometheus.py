"""Fetches a range query from Prometheus, or from a server with its API, as rows whose keys are the labels."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import requests
from requests.adapters import HTTPAdapter, Retry

from str_core import InputError
from str_pipeline.base.credentials import expand
from str_pipeline.reading.notes import Notes
from str_pipeline.spec.sources import Prometheus

# No label can have these names, since Prometheus reserves the underscores.
TIME, VALUE = "__time__", "__value__"
NAME = "__name__"
# Prometheus refuses over 11,000 steps at once, and limits the samples of all series together.
STEPS_PER_REQUEST = 1_000
# Dropping a series' first rows calls for a refit. So the start of the history does not move with every step,
# but only this many times while one history's length goes by.
STRIDES = 25
# The samples of the last minute may not all have been scraped yet.
SCRAPE_SECONDS = 60
# The server gives up on a query after two minutes by default.
TIMEOUT_SECONDS = 130
RETRY = Retry(
    total=3,
    read=0,
    backoff_factor=0.5,
    status_forcelist=(429, 502, 503, 504),
    allowed_methods=None,
    raise_on_status=False,
    respect_retry_after_header=False,
)

Labels = frozenset[tuple[str, str]]


class PrometheusError(OSError):
    """The server gave no answer, or only a part of one."""


def newest_step(settings: Prometheus, until: float = math.inf) -> int:
    """Steps are counted from 1970, so that every run asks for the same times."""
    return int(min(time.time() - SCRAPE_SECONDS, until) // settings.step.total_seconds())


def fetch(
    settings: Prometheus, per: str | None, since: float | None, until: float, notes: Notes
) -> dict[Labels, pd.DataFrame]:
    """Each series' rows, from `since` or over `history`. `per` is a second query, for the denominators."""
    last, count = newest_step(settings, until), settings.history // settings.step
    stride = math.ceil(count / STRIDES)
    first = (last - count + 1) // stride * stride if since is None else since // settings.step.total_seconds()
    steps = range(int(first), last + 1)
    with requests.Session() as session:
        for scheme in ("http://", "https://"):
            session.mount(scheme, HTTPAdapter(max_retries=RETRY))
        values = _series(session, settings, settings.query, steps, notes)
        found = {labels: one.to_frame(VALUE) for labels, one in values.items()}
        if per:
            denominators = _series(session, settings, per, steps, notes)
            nameless = {_without_name(labels): one for labels, one in denominators.items()}
            for labels, rows in found.items():
                if _without_name(labels) not in nameless:
                    raise InputError(f"source.per gives no series with the labels {_spelt(labels)}.")
                rows[per] = nameless[_without_name(labels)]
    return found


def keys_among(series: Sequence[Labels]) -> list[str]:
    """All the labels, but the metric's name only if there are several."""
    names = {name for labels in series for name, _ in labels}
    return sorted(names - ({NAME} if len({dict(labels).get(NAME) for labels in series}) == 1 else set()))


def frames(series: dict[Labels, pd.DataFrame], keys: Sequence[str]) -> Iterator[pd.DataFrame]:
    """To Prometheus, a label that is absent is an empty one."""
    seen: dict[tuple[str, ...], Labels] = {}
    for labels, rows in series.items():
        key = tuple(dict(labels).get(name, "") for name in keys)
        if (other := seen.setdefault(key, labels)) != labels:
            raise InputError(
                f"The keys {', '.join(keys) or '(none)'} do not tell {_spelt(other)} from {_spelt(labels)}. "
                "Sum over the other labels in the query, or name them in source.id."
            )
        stamps = {TIME: pd.to_datetime(rows.index, unit="s", utc=True)}
        yield rows.assign(**stamps, **dict(zip(keys, key, strict=True)))


def _series(
    session: requests.Session, settings: Prometheus, query: str, steps: range, notes: Notes
) -> dict[Labels, pd.Series]:
    seconds, pieces = int(settings.step.total_seconds()), defaultdict[Labels, list[np.ndarray]](list)
    for first in range(0, len(steps), STEPS_PER_REQUEST):
        piece = steps[first : first + STEPS_PER_REQUEST]
        form = {"query": query, "start": piece[0] * seconds, "end": piece[-1] * seconds, "step": seconds}
        for one in _result(session, settings, form, notes):
            if "histograms" in one:
                raise InputError(f"{query} gives histograms. Make numbers of them, as with histogram_count.")
            pieces[frozenset(one["metric"].items())].append(np.array(one["values"], dtype=float))
    points = {labels: np.concatenate(own) for labels, own in pieces.items()}
    # A division by zero gives NaN or an infinity, and neither is a measurement.
    return {
        labels: pd.Series(own[:, 1], own[:, 0].astype(np.int64)).where(np.isfinite)
        for labels, own in points.items()
    }


def _result(session: requests.Session, settings: Prometheus, form: dict[str, Any], notes: Notes) -> list[Any]:
    """Errors from `requests` are not quoted, since they contain the address or a header."""
    url, headers = f"{expand(settings.url).rstrip('/')}/api/v1/query_range", expand(settings.headers)
    try:
        # A redirect would carry the headers to another host.
        response = session.post(url, form, headers=headers, timeout=TIMEOUT_SECONDS, allow_redirects=False)
    except (requests.RequestException, ValueError) as error:
        raise PrometheusError(f"Prometheus could not be read ({type(error).__name__}).") from None
    try:
        answer = response.json()
        if answer["status"] != "success":
            kind = InputError if answer.get("errorType") == "bad_data" else PrometheusError
            raise kind(f"Prometheus refused the query {form['query']}: {answer['error']}")
        result = answer["data"]["result"]
    except (requests.JSONDecodeError, KeyError, TypeError):
        raise PrometheusError(
            f"The server answered {response.status_code}, and not with a result of Prometheus. Check the "
            "url, which ends before /api/v1, and the headers of source.prometheus."
        ) from None
    # Remarks on the query itself begin with PromQL. Any other warning means that some data was out of reach.
    warnings = answer.get("warnings") or []
    if (faults := [text for text in warnings if not text.startswith("PromQL ")]) or answer.get("isPartial"):
        raise PrometheusError(f"Prometheus gave only part of the data. {' '.join(faults)}".strip())
    for text in warnings:
        notes.warn(text)
    return result


def _without_name(labels: Labels) -> Labels:
    return frozenset(pair for pair in labels if pair[0] != NAME)


def _spelt(labels: Labels) -> str:
    return "{" + ", ".join(f'{name}="{value}"' for name, value in sorted(labels)) + "}"
