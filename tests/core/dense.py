"""The oracle: the model's equations written out with loops and dense matrices.

It shares no code with the library. A surface keeps every node, and constraints and infinite λs are
imposed through one null space.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import linalg


@dataclass
class Surface:
    knots: list
    covariate: np.ndarray
    segments: list | None = None
    nodes: list = field(default_factory=lambda: [[0]])
    position: np.ndarray | None = None
    lambdas: dict = field(default_factory=dict)

    def edges(self):
        found = []
        for start, end in self.segments or []:
            stops = sorted((p, k) for k, node in enumerate(self.nodes) for p in node if start <= p <= end)
            found += [(k, m, p, q - p) for (p, k), (q, m) in pairwise(stops)]
        return found

    def row(self, *entries):
        values = np.zeros((len(self.knots), len(self.nodes)))
        for j, k, value in entries:
            values[j, k] += value
        return values.ravel()

    def node_weights(self):
        if self.segments is None:
            return [1.0]
        return [
            sum(d / 2 * ((a == k) + (b == k)) for a, b, _, d in self.edges()) for k in range(len(self.nodes))
        ]

    def columns(self, times):
        rows = []
        for i, time in enumerate(times):
            along_time = [np.interp(time, self.knots, unit) for unit in np.eye(len(self.knots))]
            along_season = [(0, 1.0)]
            for a, b, start, length in self.edges():
                if 0 <= (share := (self.position[i] - start) / length) <= 1:
                    along_season = [(a, 1 - share), (b, share)]
            entries = [(j, k, u * v) for j, u in enumerate(along_time) for k, v in along_season]
            rows.append(self.covariate[i] * self.row(*entries))
        return np.array(rows)

    def penalties(self, span):
        gaps, edges, w = np.diff(self.knots), self.edges(), self.node_weights()
        a = (
            [span]
            if len(gaps) == 0
            else [sum(gaps[max(j - 1, 0) : j + 1]) / 2 for j in range(len(self.knots))]
        )
        rows = {"tt": [], "ss": [], "st": []}
        for j in range(1, len(gaps)):
            for k in range(len(w)):
                places = [(j - 1, k), (j, k), (j + 1, k)]
                rows["tt"].append(math.sqrt(a[j] * w[k]) * self.curve(places, gaps[j - 1], gaps[j]))
        for j in range(len(a)):
            for before, k, _, d1 in edges:
                onward = [edge for edge in edges if edge[0] == k]
                inward = [edge for edge in edges if edge[1] == k]
                for _, after, _, d2 in onward:
                    weight = math.sqrt(a[j] * (d1 / len(onward) + d2 / len(inward)) / 2)
                    rows["ss"].append(weight * self.curve([(j, before), (j, k), (j, after)], d1, d2))
        for j, h in enumerate(gaps):
            for k, m, _, d in edges:
                rows["st"].append(
                    self.row((j, k, 1), (j, m, -1), (j + 1, k, -1), (j + 1, m, 1)) / math.sqrt(h * d)
                )
        return {name: np.reshape(found, (-1, len(a) * len(w))) for name, found in rows.items()}

    def curve(self, places, d1, d2):
        weights = [2 / (d1 * (d1 + d2)), -2 / (d1 * d2), 2 / (d2 * (d1 + d2))]
        return self.row(*[(j, k, weight) for (j, k), weight in zip(places, weights, strict=True)])

    def reduced(self, times):
        """X and λD on a basis that meets the constraints."""
        penalties = self.penalties(np.ptp(times))
        size = len(self.knots) * len(self.nodes)
        rigid = [np.zeros((1, size))]
        if self.segments is not None:
            rigid.append(np.kron(np.eye(len(self.knots)), self.node_weights()))
        rigid += [penalties[name] for name, value in self.lambdas.items() if value == math.inf]
        rigid = np.vstack(rigid)
        basis = linalg.null_space(
            rigid / np.maximum(np.linalg.norm(rigid, axis=1), 1e-300)[:, None], rcond=1e-10
        )
        soft = [value * penalties[name] for name, value in self.lambdas.items() if value < math.inf]
        return self.columns(times) @ basis, np.vstack([np.zeros((1, size)), *soft]) @ basis


class DenseFit:
    """`covariance` is the remainder's for all rows, up to σ²."""

    def __init__(self, times, y, surfaces, covariance=None):
        self.blocks, penalties = zip(*(surface.reduced(times) for surface in surfaces), strict=True)
        self.seen = seen = ~np.isnan(y)
        self.x, self.y = np.hstack(self.blocks)[seen], y[seen]
        self.covariance = (np.eye(len(y)) if covariance is None else covariance)[np.ix_(seen, seen)]
        self.penalty = linalg.block_diag(*penalties)
        whiten = np.linalg.inv(np.linalg.cholesky(self.covariance))
        self.stacked = np.vstack([whiten @ self.x, self.penalty])
        self.target = np.concatenate([whiten @ self.y, np.zeros(len(self.penalty))])
        singular = np.linalg.svd(
            self.stacked / np.maximum(np.linalg.norm(self.stacked, axis=0), 1e-9), compute_uv=False
        )
        self.conditioning = singular[-1] / singular[0] if len(singular) == self.stacked.shape[1] else 0.0
        root = np.linalg.pinv(self.stacked)
        self.beta, self.inverse = root @ self.target, root @ root.T
        self.edf = np.trace(whiten @ self.x @ root[:, : len(self.y)])
        residuals = whiten @ (self.y - self.x @ self.beta)
        self.variance = residuals @ residuals / (len(self.y) - self.edf)

    def curve(self, *which):
        """The sum of these terms, and its standard error."""
        rows = np.hstack([block * (index in which) for index, block in enumerate(self.blocks)])
        return rows @ self.beta, np.sqrt(self.variance * np.sum(rows @ self.inverse * rows, axis=1))

    def deviance(self):
        """Minus twice the restricted log-likelihood, up to a constant, from the covariance of y."""
        free = linalg.null_space(self.penalty, rcond=1e-10)
        prior = self.x @ np.linalg.pinv(self.penalty, rcond=1e-10)
        contrasts = linalg.null_space((self.x @ free).T)
        covariance = contrasts.T @ (self.covariance + prior @ prior.T) @ contrasts
        seen = contrasts.T @ self.y
        return len(seen) * np.log(seen @ np.linalg.solve(covariance, seen)) + np.linalg.slogdet(covariance)[1]


def autoregressive_correlation(coefficients, steps):
    """From the process's moving-average form."""
    impulse = [0.0] * (len(coefficients) - 1) + [1.0]
    for _ in range(3000):
        impulse.append(np.dot(coefficients, impulse[: -len(coefficients) - 1 : -1]))
    lags = np.abs(np.subtract.outer(steps, steps)).astype(int)
    autocovariance = np.array(
        [np.dot(impulse[lag:], impulse[: len(impulse) - lag]) for lag in range(lags.max() + 1)]
    )
    return autocovariance[lags] / autocovariance[0]
