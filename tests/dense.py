"""Every model as one dense regression: dummies, hinges and an explicit covariance.

It is told the cuts and the correlation's parameters, and works out all else from the rows. It uses
no code of the package.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

HUBER = 1.345


@dataclass(frozen=True)
class Mix:
    """A model of `y ~ t + offset(o) | seg(t)`, with the weights `w`."""

    loss: str = "squares"
    shared: bool = False
    absorbed: tuple = ()
    continuous: bool = False
    correlation: str | None = None
    cluster: str | None = None

    @property
    def together(self):
        """Whether the pieces have one noise level."""
        return self.shared or bool(self.absorbed) or self.continuous

    @property
    def known_dispersion(self):
        return self.loss in ("poisson", "binomial")


def mean_and_slope(loss, eta):
    if loss == "binomial":
        mean = special.expit(eta)
        return mean, mean * (1 - mean)
    if loss in ("poisson", "gamma"):
        return np.exp(eta), np.exp(eta)
    return eta, np.ones(len(eta))


def variance_of(loss, mean):
    by_family = {"binomial": mean * (1 - mean), "poisson": mean, "gamma": mean**2}
    return by_family.get(loss, np.ones(len(mean)))


def field_between(mix, one, other, length, nugget):
    """Return the correlation of two sets of rows, without the nugget."""
    same_unit = np.equal.outer(one["unit"].to_numpy(), other["unit"].to_numpy())
    if mix.correlation == "group(unit)":
        return (1 - nugget) * same_unit
    apart = np.abs(np.subtract.outer(one["t"].to_numpy(), other["t"].to_numpy()))
    field = (1 - nugget) * np.exp(-apart / length)
    return field * same_unit if "by=" in mix.correlation else field


class Dense:
    """The rows must be sorted by t, which is the order in which they are whitened."""

    def __init__(self, mix, data, cuts, length=None, nugget=None):
        self.mix, self.data, self.cuts = mix, data, np.asarray(cuts)
        self.length, self.nugget = length, nugget
        self.y, self.w, self.offset = (data[name].to_numpy() for name in "ywo")
        self.labels = np.searchsorted(self.cuts, data["t"], "right")
        self.noise_group = np.zeros(len(data), int) if mix.together else self.labels
        self.correlation = np.eye(len(data))
        if mix.correlation:
            # Weights divide the nugget alone, unless each row has a place of its own.
            self.loads = np.sqrt(self.w / self.w.mean()) ** ("by=" not in mix.correlation)
            self.correlation = field_between(mix, data, data, length, nugget)
            self.correlation = self.correlation * np.outer(self.loads, self.loads)
            self.correlation += nugget * np.eye(len(data))
        self.whitener = np.linalg.inv(np.linalg.cholesky(self.correlation))
        if mix.correlation == "group(unit)":  # A group's rows have no order.
            self.whitener = np.linalg.inv(linalg.sqrtm(self.correlation).real)
        self.x = self.design(data)
        self.eta = self._estimate(self.hinges(data) if mix.continuous else self.x)
        self.theta = np.linalg.lstsq(self.x, self.eta - self.offset, rcond=None)[0]
        self._measure()

    def _common(self, rows):
        columns = [rows[["z"]].to_numpy()] if self.mix.shared else []
        for number, name in enumerate(self.mix.absorbed):
            levels = np.unique(self.data[name])[min(number, 1) :]
            columns.append(np.equal.outer(rows[name].to_numpy(), levels))
        return columns

    def design(self, rows):
        """Each piece's slope, then its intercept. Effects take up the first piece's intercept."""
        member = np.eye(len(self.cuts) + 1)[np.searchsorted(self.cuts, rows["t"], "right")]
        intercepts = member[:, 1:] if self.mix.absorbed else member
        return np.column_stack([member * rows[["t"]].to_numpy(), intercepts, *self._common(rows)])

    def hinges(self, rows):
        t = rows[["t"]].to_numpy()
        line = t if self.mix.absorbed else np.c_[t, np.ones(len(t))]
        return np.column_stack([line, np.maximum(t - self.cuts, 0), *self._common(rows)])

    def by_term(self, values):
        """Lay values for the design's columns out as pieces by terms."""
        pieces = len(self.cuts) + 1
        if self.mix.absorbed:
            values = np.insert(values, pieces, np.nan)
        table = pd.DataFrame({"Intercept": values[pieces : 2 * pieces], "t": values[:pieces]})
        return table.assign(z=values[2 * pieces]) if self.mix.shared else table

    def _huber_scale(self, residuals):
        sizes = pd.Series(np.abs(residuals) * np.sqrt(self.w))
        return sizes.groupby(self.noise_group).transform("median").to_numpy() / stats.norm.ppf(0.75)

    def _estimate(self, x):
        loss = self.mix.loss
        links = {"binomial": special.logit, "poisson": np.log, "gamma": np.log}
        eta = np.full(len(x), links.get(loss, float)(self.y.mean()))
        for step in range(2000):
            mean, slope = mean_and_slope(loss, eta)
            weights = self.w * slope**2 / variance_of(loss, mean)
            if loss == "huber" and step:
                sizes = np.abs(self.y - eta) * np.sqrt(self.w) / self._huber_scale(self.y - eta)
                weights = weights / np.maximum(sizes / HUBER, 1)
            root = self.whitener * np.sqrt(weights)
            response = eta - self.offset + (self.y - mean) / slope
            before = eta
            eta = x @ np.linalg.lstsq(root @ x, root @ response, rcond=None)[0] + self.offset
            if np.abs(eta - before).max() < 1e-11:
                return eta
        raise AssertionError("The reference did not converge.")

    def _measure(self):
        mix, group = self.mix, self.noise_group
        self.mean, slope = mean_and_slope(mix.loss, self.eta)
        root = self.whitener * np.sqrt(self.w * slope**2 / variance_of(mix.loss, self.mean))
        self.rows, self.residuals = root @ self.x, root @ ((self.y - self.mean) / slope)
        self.unscaled = np.linalg.inv(self.rows.T @ self.rows)
        sizes = np.bincount(group)
        rank = self.x.shape[1] if mix.together else 2
        self.degrees = sizes - rank
        squares = np.bincount(group, self.residuals**2)
        self.noise = np.ones(len(sizes)) if mix.known_dispersion else squares / self.degrees
        factor = self.noise
        self.curvature = self.y / self.mean if mix.loss == "gamma" else np.ones(len(group))
        if mix.loss == "huber":  # Huber's H1.
            scale = self._huber_scale(self.y - self.eta)
            self.curvature = 1.0 * (np.abs(self.residuals) <= HUBER * scale)
            self.residuals = self.residuals.clip(-HUBER * scale, HUBER * scale)
            inside = np.bincount(group, self.curvature) / sizes
            factor = np.bincount(group, self.residuals**2) / self.degrees / inside**2
            factor *= (1 + rank / sizes * (1 - inside) / inside) ** 2
            self.noise = np.bincount(group, scale**2) / sizes
        elif mix.correlation and not mix.together:  # Ten rows' worth of the common level.
            factor = (squares + 10 * squares.sum() / self.degrees.sum()) / (self.degrees + 10)
        of_column = factor[0] if mix.together else np.tile(factor, 2)
        errors = np.sqrt(of_column) * np.ones(self.x.shape[1])
        self.covariance = self.unscaled * np.outer(errors, errors)
        if mix.cluster:
            self.covariance = self._clustered()

    def _clustered(self):
        mix, clusters = self.mix, self.data[self.mix.cluster].to_numpy()
        bread = np.linalg.inv(self.rows.T @ (self.rows * self.curvature[:, None]))
        sums = pd.DataFrame(self.rows * self.residuals[:, None]).groupby(clusters).sum().to_numpy()
        sizes, rank = np.bincount(self.noise_group), self.x.shape[1]
        counts = pd.Series(clusters).groupby(self.noise_group).nunique().to_numpy()
        if not (mix.together or mix.correlation):
            rank = 2
        elif not mix.together:
            sizes, counts = np.full(len(sizes), len(clusters)), np.full(len(sizes), len(sums))
        if mix.cluster in mix.absorbed:  # As in fixest, a factor within clusters counts once.
            rank -= len(sums) - 1
        correction = counts / (counts - 1) * (sizes - 1) / (sizes - rank)
        of_column = correction[0] if mix.together else np.tile(correction, 2)
        return bread @ sums.T @ sums @ bread * of_column

    def log_likelihood(self):
        y, w, mean, n = self.y, self.w, self.mean, len(self.y)
        if self.mix.loss == "binomial":
            return stats.binom.logpmf(np.round(y * w), w, mean).sum()
        if self.mix.loss == "poisson":
            return w @ stats.poisson.logpmf(y, mean)
        if self.mix.loss == "gamma":
            shape = w * (n - self.x.shape[1]) / (self.residuals @ self.residuals)
            return stats.gamma.logpdf(y, shape, scale=mean / shape).sum()
        if self.mix.loss == "huber":
            return np.nan
        covariance = self.correlation / np.sqrt(np.outer(w, w)) * np.mean(self.residuals**2)
        return stats.multivariate_normal.logpdf(y, mean, covariance)

    def restricted_deviance(self):
        """Return minus twice the restricted log-likelihood, but for a constant."""
        x = self.hinges(self.data) if self.mix.continuous else self.x
        rows = self.whitener @ (x * np.sqrt(self.w)[:, None])
        volumes = np.linalg.slogdet(self.correlation)[1] + np.linalg.slogdet(rows.T @ rows)[1]
        return (len(x) - x.shape[1]) * np.log(self.residuals @ self.residuals) + volumes

    def predict(self, new, interval, theta=None):
        """Return the linear predictor with any field, and half the width of its 95% interval."""
        mix, x = self.mix, self.design(new)
        theta = self.theta if theta is None else theta
        group = 0 if mix.together else np.searchsorted(self.cuts, new["t"], "right")
        value, own, unknown = x @ theta + new["o"].to_numpy(), 1.0, 0.0
        if mix.correlation:
            # A new row gets the field of a row of typical weight.
            roots, typical = np.sqrt(self.w), np.mean(self.loads * self.w**-0.5)
            across = field_between(mix, new, self.data, self.length, self.nugget) * self.loads
            weights = linalg.solve(self.correlation, across.T).T
            value += typical * weights @ (roots * (self.y - self.offset - self.x @ theta))
            x = x - typical * weights @ (self.x * roots[:, None])
            own = self.nugget
            unknown = typical**2 * (1 - self.nugget - (weights * across).sum(axis=1))
        variance = (x @ self.covariance * x).sum(axis=1) + self.noise[group] * unknown
        if interval == "prediction":
            variance += self.noise[group] * own
        normal = mix.known_dispersion or mix.loss == "huber"
        quantile = stats.norm.ppf(0.975) if normal else stats.t.ppf(0.975, self.degrees[group])
        return value, quantile * np.sqrt(variance)
