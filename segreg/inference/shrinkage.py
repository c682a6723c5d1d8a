"""Pull each piece's coefficients toward its parent's, down a tree of the pieces.

Each child's coefficients are its parent's plus a Gaussian step. The step's precision has one
value for the level at the child's centre and one for the slopes; both maximise the marginal
likelihood. The result is the posterior mean, found in one pass up the tree and one down.
"""

from dataclasses import dataclass

import numpy as np

from segreg.engine.jit import Array
from segreg.engine.partition import Partition
from segreg.inference.model import Model

# The search cuts where noise makes pieces differ most, which the likelihood takes for signal.
SELECTION = 5.0
PRIOR_DEGREES = 10  # The weight of the overall noise level in each piece's own.
STRENGTHS = 10.0 ** np.arange(-6, 5.1, 0.25)  # In rows.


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
        self.intercept, self.unit = model.intercept, float(np.sqrt(np.median(variance)))
        self.to_terms = pooled.inverse[0][:, pooled.estimable[0]] * np.sqrt(model.nobs)
        # A step in a slope is measured by its effect over one standard deviation of its column.
        spread = np.linalg.norm(sums.pooled().factor[0][int(self.intercept) :, :-1], axis=0)
        effects = self.to_terms * spread[:, None] / np.sqrt(model.nobs)
        self.metric = effects.T @ effects

        rows = sums.factor / np.sqrt(variance)[:, None, None]
        x = rows[:, :, :-1] @ self.to_terms * self.unit
        y = rows[:, :, -1] - rows[:, :, :-1] @ pooled.coefficients[0]
        # Each node's last column is X'y.
        self.normal = np.zeros((len(self.tree.children), x.shape[2], x.shape[2] + 1))
        self.normal[: self.pieces] = x.transpose(0, 2, 1) @ np.dstack([x, y])
        centre = self.normal[:, 0, :-1].copy()
        for level in self.tree.levels:
            centre[level] = centre[self.tree.children[level]].sum(axis=1)
        self.centre = centre / centre[:, :1] if self.intercept else np.zeros_like(centre)

    def solve(self, level: float, slope: float) -> tuple[float, Array]:
        """Return minus twice the log marginal likelihood, and the posterior means."""
        rank = self.normal.shape[1]
        precision = slope * self.metric + level * self.centre[:, :, None] * self.centre[:, None, :]
        prior = rank * np.log(slope) + self.intercept * np.log(level / slope)
        normal, solved = self.normal.copy(), np.zeros_like(self.normal)
        deviance = 0.0
        for parents in self.tree.levels:
            for nodes in self.tree.children[parents].T:
                posterior = normal[nodes, :, :-1] + precision[nodes]
                solved[nodes] = np.linalg.solve(posterior, normal[nodes])
                normal[parents] += precision[nodes] @ solved[nodes]
                deviance += (np.linalg.slogdet(posterior)[1] - prior).sum()
                deviance -= (normal[nodes, :, -1] * solved[nodes, :, -1]).sum()
        means = np.zeros((len(normal), rank))
        means[-1] = np.linalg.solve(normal[-1, :, :-1], normal[-1, :, -1])
        deviance += np.linalg.slogdet(normal[-1, :, :-1])[1] - means[-1] @ normal[-1, :, -1]
        for parents in reversed(self.tree.levels):
            for nodes in self.tree.children[parents].T:
                pull = (solved[nodes, :, :-1] @ means[parents, :, None])[..., 0]
                means[nodes] = means[parents] + solved[nodes, :, -1] - pull
        return float(deviance), means[: self.pieces]


def shrink(model: Model) -> Array:
    """Return shrunk coefficients for the shifted columns."""
    fits, pooled = model.fits, model.pooled
    common = model.rss / max(fits.df_resid.sum(), 1)
    if (
        model.partition.n_pieces == 1
        or not pooled.rank[0]
        or not common > 1e-12 * pooled.variance[0]
    ):
        return fits.coefficients
    problem = _Problem(model, (fits.rss + PRIOR_DEGREES * common) / (fits.df_resid + PRIOR_DEGREES))
    best = [len(STRENGTHS) // 2] * 2
    scores = {tuple(best): problem.solve(*STRENGTHS[best])[0]}
    for step in (8, 4, 2, 1):  # A compass search; the surface is smooth, and flat at its top.
        moves = [(step, 0), (-step, 0), (0, step), (0, -step)]
        while True:
            near = [
                tuple(np.clip(np.add(best, move), 0, len(STRENGTHS) - 1).tolist()) for move in moves
            ]
            scores |= {
                at: problem.solve(*STRENGTHS[list(at)])[0] for at in near if at not in scores
            }
            better = min(near, key=scores.__getitem__)
            if not scores[better] < scores[tuple(best)] - 1e-3:
                break
            best = list(better)
    level, slope = STRENGTHS[best]
    searched = model.call.search_rows is None
    departure = problem.solve(level, slope * (SELECTION if searched else 1))[1]
    return np.asarray(pooled.coefficients[0] + problem.unit * departure @ problem.to_terms.T)
