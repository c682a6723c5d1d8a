"""Pull each piece's coefficients toward its parent's, down a tree of the pieces.

In this hierarchical model each node steps from its parent by a Gaussian amount, whose precision has
a strength for the level at the node's centre and one for each slope. The result is the posterior
mean, with the strengths chosen by marginal likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from segreg.core import qr
from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.core.qr import shrink_variance, triangle
from segreg.inference.model import Model
from segreg.model.estimates import ABSOLUTE, fit_pieces
from segreg.model.sums import Sums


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
    """The hierarchy for estimates that are correlated between pieces, by dense algebra."""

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
        factor = self._solve(strengths)[1]
        rows = qr.triangle(solve_triangular(factor, np.c_[self.design, self.estimate], lower=True))
        volume = np.log(np.abs(np.r_[factor.diagonal(), rows.diagonal()[:-1]])).sum()
        return float(2 * volume + rows[-1, -1] ** 2)

    def posterior(self, strengths: Array) -> tuple[Array, Array]:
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


# The search cuts where noise makes pieces differ most, which the likelihood takes for signal.
SELECTION = 6.0
MOST_LOG = 14  # A strength beyond e to this leaves all of a step, or none.
FEW_TERMS = 30  # With more, all slopes share one strength.
LIKE_THE_OTHERS = 0.5  # The prior's penalty on a slope's squared log strength, against the rest.


@dataclass(frozen=True, eq=False)
class Shrunk:
    """The shrunk coefficients by piece, for the shifted columns."""

    coefficients: Array
    leverage_root: Array
    """A row's leverage on the shrunk fit is the squared norm of `row @ leverage_root`."""


def _choose_strengths(problem: Hierarchy) -> Array:
    """Return the strengths of the greatest marginal likelihood: the level's, then the slopes'."""
    from scipy.optimize import minimize  # Slow to import.

    slopes = len(problem.effects)
    which = np.arange(slopes + 1).clip(None, slopes if slopes <= FEW_TERMS else 1)

    def score(free: Array) -> float:
        logs = free[which]
        apart = logs[1:] - logs[1:].mean() if slopes else 0.0
        return problem.deviance(np.exp(logs)) + LIKE_THE_OTHERS * float(np.sum(apart**2))

    start = np.zeros(which[-1] + 1)
    options = {"eps": 1e-4, "gtol": 0.05, "ftol": 1e-12}  # The score is a deviance.
    bounds = [(-MOST_LOG, MOST_LOG)] * len(start)
    return np.exp(
        minimize(score, start, method="L-BFGS-B", bounds=bounds, options=options).x[which]
    )


def shrink(model: Model) -> Shrunk:
    """Return the shrunk coefficients. Shared ones stay, and so do lines that meet."""
    model = replace(model, fits=model.classical) if model.classical else model
    fits, pooled, sums, intercept = model.fits, model.own_pooled, model.own, model.own_intercept
    common = 1.0 if model.loss.known_dispersion else model.rss / max(fits.df_resid.sum(), 1)
    # With nothing to pull by, the guard falls back on each piece's own leverage.
    as_is = Shrunk(fits.coefficients, np.full(fits.inverse.shape, np.nan))
    is_exact = not common > 1e-12 * pooled.variance[0]
    if model.partition.n_regimes == 1 or model.continuous or is_exact:
        return as_is
    variance = shrink_variance(fits.rss, fits.df_resid, common)
    if model.loss.known_dispersion or model.n_effects:
        variance = np.full(len(variance), common)
    if model.n_effects:
        (sums, free), intercept = _within_sums(model, common), False
    if not fit_pieces(sums.pooled, intercept).rank[0]:
        return as_is
    problem = Hierarchy(model.partition, sums, intercept, variance)
    if model.field and not model.n_effects:
        problem = JointHierarchy(model, variance)
    strengths = _choose_strengths(problem)
    strengths[1:] *= 1.0 if model.call.search_rows or model.is_unsearched else SELECTION
    means, covariances = problem.posterior(strengths)

    to_terms = problem.unit * problem.to_terms
    coefficients = np.where(
        fits.varying, problem.pooled.coefficients[0] + means @ to_terms.T, fits.coefficients
    )
    if model.n_effects:  # Slopes turn about each piece's mean.
        change = (coefficients - fits.coefficients) * free
        change[:, 0] -= (change * model.sums.mean[:, :-1]).sum(axis=1) * model.own_intercept
        change[list(model.statistics.separation)] = 0.0
        return replace(as_is, coefficients=fits.coefficients + change)
    values, vectors = np.linalg.eigh(covariances)
    leverage_root = np.zeros(fits.inverse.shape)
    leverage_root[:, :, : values.shape[1]] = to_terms @ (
        vectors * np.sqrt(values.clip(0))[:, None, :]
    )
    leverage_root *= np.sqrt(sums.weight / sums.nobs / variance)[:, None, None]
    # A piece of zeros has no weight in the working rows, though its evidence is strong.
    separated = list(model.statistics.separation)
    coefficients[separated], leverage_root[separated] = fits.coefficients[separated], np.nan
    return Shrunk(coefficients, leverage_root)


def _within_sums(model: Model, variance: float) -> tuple[Sums, Array]:
    """Return sums that say of the slopes what the fit with effects does, and mark those slopes."""
    fits, sums = model.fits, model.sums
    free = fits.estimable & fits.varying & (fits.baseline == ABSOLUTE) & np.isfinite(fits.bse)
    factor = np.zeros(sums.factor.shape)
    for piece, own in enumerate(free):
        root = np.sqrt(variance) * np.linalg.pinv(fits.cov_root[piece, own])
        factor[piece, :-1, :-1][:, own] = root
        factor[piece, :-1, -1] = root @ fits.coefficients[piece, own]
    factor = np.array([triangle(own) for own in factor])
    return replace(sums, shift=np.zeros_like(sums.shift), factor=factor, plain_factor=None), free
