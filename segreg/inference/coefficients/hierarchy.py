"""The posterior of the pieces' coefficients, when each node of a tree steps from its parent.

A step is Gaussian. Its precision has a strength for the level at the node's centre, and one for
each slope.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from segreg.estimate.fits import fit_pieces
from segreg.estimate.sums import Sums
from segreg.geometry.partition import Partition
from segreg.inference.model import Model
from segreg.linalg import qr
from segreg.runtime.jit import Array


@dataclass(frozen=True)
class _Tree:
    """Nodes are the pieces, then their unions; `levels` lists the unions from the bottom up."""

    levels: list[Array]
    children: Array


def _tree_of(partition: Partition) -> _Tree:
    """Follow the cuts; a regime that lies on both sides of one stays on the first."""
    pieces, placed = partition.n_regimes, set[int]()
    children, height = [(0, 0)] * pieces, [0] * pieces
    node_of: dict[int, int | None] = {}
    for cut in reversed(range(len(partition.axis))):
        sides = []
        for child in partition.children[cut].tolist():
            if child >= 0:
                if (node := node_of[child]) is not None:
                    sides.append(node)
            elif (regime := int(partition.regimes[~child])) not in placed:
                placed.add(regime)
                sides.append(regime)
        if len(sides) == 2:
            children.append((sides[0], sides[1]))
            height.append(1 + max(height[side] for side in sides))
            sides = [len(children) - 1]
        node_of[cut] = sides[0] if sides else None
    heights = np.array(height)
    return _Tree(
        [np.flatnonzero(heights == h) for h in range(1, heights.max() + 1)], np.array(children)
    )


class Hierarchy:
    """The pieces' normal equations for their departure from the pooled fit, in its basis.

    Independent pieces need one pass up the tree and one down.
    """

    def __init__(self, partition: Partition, sums: Sums, intercept: bool, variance: Array) -> None:
        self.pooled = pooled = fit_pieces(sums.pooled, intercept)
        self.tree, self.pieces, nobs = _tree_of(partition), partition.n_regimes, sums.nobs.sum()
        self.unit = float(np.sqrt(np.median(variance)))
        self.to_terms = pooled.inverse[0][:, pooled.estimable[0]] * np.sqrt(nobs)
        # A step in a slope is measured by its effect over one standard deviation of its column.
        first = int(intercept)
        spread = np.linalg.norm(sums.pooled.factor[0][first:, :-1], axis=0)
        effects = self.to_terms * spread[:, None] / np.sqrt(nobs)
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
        centre = centre / centre[:, :1] if intercept else np.zeros_like(centre)
        self.level = centre[:, :, None] * centre[:, None, :]

    def prior(self, strengths: Array) -> Array:
        """Return each node's step's precision. `strengths` are the level's, then the slopes'."""
        return strengths[0] * self.level + self.effects.T @ (strengths[1:, None] * self.effects)

    def deviance(self, strengths: Array) -> float:
        """Return minus twice the log marginal likelihood."""
        return self._climb(strengths)[0]

    def _climb(self, strengths: Array) -> tuple[float, Array, Array]:
        """Pass each node's evidence to its parent.

        Returns the deviance and, by node, the posterior precision given its parent, and that
        precision's inverse times the node's normal equations.
        """
        prior = self.prior(strengths)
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

    def posterior(self, strengths: Array) -> tuple[Array, Array]:
        """Return the pieces' posterior means and covariances."""
        _, posterior, solved = self._climb(strengths)
        means, covariances = solved[:, :, -1].copy(), np.linalg.inv(posterior)
        for parents in reversed(self.tree.levels):
            for nodes in self.tree.children[parents].T:
                inherited = np.eye(means.shape[1]) - solved[nodes, :, :-1]
                means[nodes] += (inherited @ means[parents, :, None])[..., 0]
                covariances[nodes] += (
                    inherited @ covariances[parents] @ inherited.transpose(0, 2, 1)
                )
        return means[: self.pieces], covariances[: self.pieces]


class JointHierarchy(Hierarchy):
    """The same for estimates that are correlated between pieces, by dense algebra."""

    def __init__(self, model: Model, variance: Array) -> None:
        super().__init__(model.partition, model.own, model.own_intercept, variance)
        fits, x = model.fits, model.own.factor[:, :, :-1]
        # Each piece's estimate is taken in its own orthonormal basis, which has no aliased term.
        to_own = (x @ model.plain.inverse).transpose(0, 2, 1) @ x
        self.piece, own = np.nonzero(model.plain.estimable)
        to_own, joint = to_own[self.piece, own], fits.shifted_covariance
        departure = fits.coefficients - self.pooled.coefficients[0]
        self.estimate = np.einsum("ij,ij->i", to_own, departure[self.piece])
        self.covariance = self._both_sides(to_own, joint)
        self.design = to_own @ self.to_terms * self.unit
        self.under = np.eye(len(self.tree.children), self.pieces)
        for level in self.tree.levels:
            self.under[level] = self.under[self.tree.children[level]].sum(axis=1)

    def _both_sides(self, rows: Array, joint: Array) -> Array:
        """Return the covariance of combinations, each of one piece's coefficients."""
        return np.einsum("ilb,lb->il", self._one_side(rows, joint)[:, self.piece], rows)

    def _one_side(self, rows: Array, joint: Array) -> Array:
        return np.concatenate(
            [np.tensordot(rows[self.piece == k], joint[k], 1) for k in range(self.pieces)]
        )

    def _solve(self, strengths: Array) -> tuple[Array, Array]:
        """Return the pieces' prior covariance, and the Cholesky factor of the estimates'."""
        steps, under = np.linalg.inv(self.prior(strengths)[:-1]), self.under[:-1]
        prior = np.tensordot(under, under[:, None, :, None] * steps[:, :, None], (0, 0))
        return prior, np.linalg.cholesky(self.covariance + self._both_sides(self.design, prior))

    def deviance(self, strengths: Array) -> float:
        """Return minus twice the log marginal likelihood."""
        factor = self._solve(strengths)[1]
        rows = qr.triangle(solve_triangular(factor, np.c_[self.design, self.estimate], lower=True))
        volume = np.log(np.abs(np.r_[factor.diagonal(), rows.diagonal()[:-1]])).sum()
        return float(2 * volume + rows[-1, -1] ** 2)

    def posterior(self, strengths: Array) -> tuple[Array, Array]:
        """Return the pieces' posterior means and covariances."""
        prior, factor = self._solve(strengths)
        cross = self._one_side(self.design, prior)
        design, estimate, cross = (
            solve_triangular(factor, a.reshape(len(a), -1), lower=True).reshape(a.shape)
            for a in (self.design, self.estimate, cross)
        )
        spread = np.linalg.inv(design.T @ design)
        root = spread @ design.T @ estimate
        means = root + np.tensordot(estimate - design @ root, cross, 1)
        left = np.eye(len(root)) - np.einsum("ika,ib->kab", cross, design)
        known = np.einsum("ika,ikb->kab", cross, cross)
        return means, np.einsum("kakb->kab", prior) - known + left @ spread @ left.transpose(
            0, 2, 1
        )
