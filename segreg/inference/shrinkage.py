"""Pull each piece's coefficients toward its parent's, down a tree of the pieces.

Each child's coefficients are its parent's plus a Gaussian step. The step's precision has a
strength for the level at the child's centre and one for each slope, chosen by marginal
likelihood. The result is the posterior mean, found in one pass up the tree and one down.
"""

from dataclasses import dataclass

import numpy as np

from segreg.geometry.partition import Partition
from segreg.inference.model import Model
from segreg.linalg.variance import shrink_variance
from segreg.runtime.jit import Array

# The search cuts where noise makes pieces differ most, which the likelihood takes for signal.
SELECTION = 6.0
MOST_LOG = 14  # A strength beyond e to this leaves all of a step, or none.
FEW_TERMS = 30  # With more, all slopes share one strength.
LIKE_THE_OTHERS = 0.5  # The prior's charge on a slope's squared log strength, against the rest.


@dataclass(frozen=True, eq=False)
class Shrunk:
    """By piece, for the shifted columns."""

    coefficients: Array
    leverage_root: Array
    """A row's leverage on the shrunk fit is the squared norm of `row @ leverage_root`."""


@dataclass(frozen=True)
class _Tree:
    """Nodes are the pieces, then their unions; `levels` lists the unions from the bottom up."""

    levels: list[Array]
    children: Array


def _hierarchy(partition: Partition) -> _Tree:
    """Follow the cuts; a piece that lies on both sides of one stays on the first."""
    pieces, placed = partition.n_pieces, set[int]()
    children, height = [(0, 0)] * pieces, [0] * pieces
    node_of: dict[int, int | None] = {}
    for cut in reversed(range(len(partition.axis))):
        sides = []
        for child in partition.children[cut].tolist():
            node = node_of[child] if child >= 0 else None if ~child in placed else ~child
            placed.add(~child)
            if node is not None:
                sides.append(node)
        if len(sides) == 2:
            children.append((sides[0], sides[1]))
            height.append(1 + max(height[side] for side in sides))
            sides = [len(children) - 1]
        node_of[cut] = sides[0] if sides else None
    heights = np.array(height)
    return _Tree(
        [np.flatnonzero(heights == h) for h in range(1, heights.max() + 1)], np.array(children)
    )


class _Problem:
    """The pieces' normal equations for their departure from the pooled fit, in its basis."""

    def __init__(self, model: Model, variance: Array) -> None:
        sums, pooled = model.sums, model.pooled
        self.tree, self.pieces = _hierarchy(model.partition), model.partition.n_pieces
        self.unit = float(np.sqrt(np.median(variance)))
        self.to_terms = pooled.inverse[0][:, pooled.estimable[0]] * np.sqrt(model.nobs)
        # A step in a slope is measured by its effect over one standard deviation of its column.
        first = int(model.intercept)
        spread = np.linalg.norm(sums.pooled.factor[0][first:, :-1], axis=0)
        effects = self.to_terms * spread[:, None] / np.sqrt(model.nobs)
        self.effects = effects[pooled.estimable[0]][first:]

        rows = sums.factor / np.sqrt(variance)[:, None, None]
        x = rows[:, :, :-1] @ self.to_terms * self.unit
        y = rows[:, :, -1] - rows[:, :, :-1] @ pooled.coefficients[0]
        # Each node's last column is X'y.
        self.normal = np.zeros((len(self.tree.children), x.shape[2], x.shape[2] + 1))
        self.normal[: self.pieces] = x.transpose(0, 2, 1) @ np.dstack([x, y])
        centre = self.normal[:, 0, :-1].copy()
        for level in self.tree.levels:
            centre[level] = centre[self.tree.children[level]].sum(axis=1)
        centre = centre / centre[:, :1] if model.intercept else np.zeros_like(centre)
        self.level = centre[:, :, None] * centre[:, None, :]

    def climb(self, strengths: Array) -> tuple[float, Array, Array]:
        """Pass each node's evidence to its parent. `strengths` are the level's, then the slopes'.

        Returns minus twice the log marginal likelihood and, by node, the posterior precision
        given its parent, and that precision's inverse times the node's normal equations.
        """
        prior = strengths[0] * self.level + self.effects.T @ (strengths[1:, None] * self.effects)
        prior[-1] = 0.0  # The root has no parent.
        normal, solved = self.normal.copy(), np.empty_like(self.normal)
        for parents in self.tree.levels:
            for nodes in self.tree.children[parents].T:
                solved[nodes] = np.linalg.solve(normal[nodes, :, :-1] + prior[nodes], normal[nodes])
                normal[parents] += prior[nodes] @ solved[nodes]
        posterior = normal[:, :, :-1] + prior
        solved[-1] = np.linalg.solve(posterior[-1], normal[-1])
        volume = np.linalg.slogdet(posterior)[1].sum() - np.linalg.slogdet(prior[:-1])[1].sum()
        return float(volume - (normal[:, :, -1] * solved[:, :, -1]).sum()), posterior, solved

    def descend(self, strengths: Array) -> tuple[Array, Array]:
        """Return the pieces' posterior means and covariances."""
        _, posterior, solved = self.climb(strengths)
        means, covariances = solved[:, :, -1].copy(), np.linalg.inv(posterior)
        for parents in reversed(self.tree.levels):
            for nodes in self.tree.children[parents].T:
                inherited = np.eye(means.shape[1]) - solved[nodes, :, :-1]
                means[nodes] += (inherited @ means[parents, :, None])[..., 0]
                covariances[nodes] += (
                    inherited @ covariances[parents] @ inherited.transpose(0, 2, 1)
                )
        return means[: self.pieces], covariances[: self.pieces]


def _choose_strengths(problem: _Problem) -> Array:
    """Return the strengths of the greatest marginal likelihood: the level's, then the slopes'."""
    from scipy.optimize import minimize  # Slow to import.

    slopes = len(problem.effects)
    which = np.arange(slopes + 1).clip(None, slopes if slopes <= FEW_TERMS else 1)

    def score(free: Array) -> float:
        logs = free[which]
        apart = logs[1:] - logs[1:].mean() if slopes else 0.0
        return problem.climb(np.exp(logs))[0] + LIKE_THE_OTHERS * float(np.sum(apart**2))

    start = np.zeros(which[-1] + 1)
    options = {"eps": 1e-4, "gtol": 0.05, "ftol": 1e-12}  # The score is a deviance.
    bounds = [(-MOST_LOG, MOST_LOG)] * len(start)
    return np.exp(
        minimize(score, start, method="L-BFGS-B", bounds=bounds, options=options).x[which]
    )


def shrink(model: Model) -> Shrunk:
    """Return the shrunk coefficients."""
    fits, pooled, sums = model.fits, model.pooled, model.sums
    common = model.rss / max(fits.df_resid.sum(), 1)
    if (
        model.partition.n_pieces == 1
        or not pooled.rank[0]
        or not common > 1e-12 * pooled.variance[0]
    ):
        # With nothing to pull by, the guard falls back on each piece's own leverage.
        return Shrunk(fits.coefficients, np.full(fits.inverse.shape, np.nan))
    variance = shrink_variance(fits.rss, fits.df_resid, common)
    problem = _Problem(model, variance)
    strengths = _choose_strengths(problem)
    strengths[1:] *= SELECTION if model.call.search_rows is None else 1.0
    means, covariances = problem.descend(strengths)

    to_terms = problem.unit * problem.to_terms
    values, vectors = np.linalg.eigh(covariances)
    leverage_root = np.zeros(fits.inverse.shape)
    leverage_root[:, :, : values.shape[1]] = to_terms @ (
        vectors * np.sqrt(values.clip(0))[:, None, :]
    )
    leverage_root *= np.sqrt(sums.weight / sums.nobs / variance)[:, None, None]
    return Shrunk(pooled.coefficients[0] + means @ to_terms.T, leverage_root)
