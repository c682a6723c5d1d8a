"""Robust and clustered standard errors of least squares in each piece.

Scores are in each piece's orthonormal basis. Those of a cluster can only be squared once all are
added up, so clusters are hashed into buckets that each fit on a worker. A pass takes as many as
the workers can hold together: reading the frame again is far quicker than spilling to disk.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.core.ranks import rows_by_piece
from segreg.core.sparse import sum_by
from segreg.distributed.scanning import add_up, add_up_by_key, workers_memory
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.frames import Frame
from segreg.formula.learning import encode_part
from segreg.formula.options import Covariance, Options
from segreg.model.estimates import Estimates, by_row, orthonormal_rows
from segreg.model.sandwich import Meat, rescaled_joint, sandwich_of, with_piece_sandwiches

BUCKET_NUMBERS = 10_000_000  # In a bucket, if every row is a cluster.
MOST_BUCKETS = 1024
MEMORY_SHARE = 0.25  # Of the workers' memory, for the scores of one pass.
DENSE_SHARE = 0.05  # Of the pieces. Clusters that reach so many are squared as a dense matrix.
DENSE_NUMBERS = 500_000  # In each block of that dense matrix.
MOST_JOINT = 2000  # Coefficients, up to which the covariance across pieces is kept.


class Task(NamedTuple):
    """What each partition is told."""

    encoder: Encoder
    options: Options
    partition: Partition
    fits: Estimates
    covariance: Covariance


@dataclass(frozen=True, eq=False)
class ScoreProducts:
    """By piece: the scores' cross products, the clusters, and the highest leverage."""

    products: Array
    clusters: Array
    leverage: Array
    across: Any = 0.0
    """The cross products of all pieces' scores together, if they are kept."""
    all_clusters: int = 0
    moved: int = 0
    """The scores that had to move between tasks."""

    def __add__(self, other: "ScoreProducts") -> "ScoreProducts":
        return ScoreProducts(
            self.products + other.products,
            self.clusters + other.clusters,
            np.maximum(self.leverage, other.leverage),
            self.across + other.across,
            self.all_clusters + other.all_clusters,
            self.moved + other.moved,
        )


@dataclass(frozen=True, eq=False)
class Clustered:
    """The summed scores of each pair of a piece and a cluster, which is `labels[code]`."""

    pieces: Array
    codes: Array
    labels: pd.Index
    scores: Array

    @classmethod
    def of(cls, pieces: Array, codes: Array, labels: pd.Index, scores: Array) -> "Clustered":
        """Sum the scores of each pair."""
        count = int(pieces.max()) + 1
        pairs = codes.astype(np.int64) * count + pieces
        numbers, distinct = pd.factorize(pairs)
        codes, pieces = (part.astype(np.int32) for part in np.divmod(distinct, count))
        return cls(pieces, codes, labels, sum_by(scores, numbers, len(distinct)))

    @classmethod
    def joined(cls, parts: list["Clustered"]) -> "Clustered":
        """Add up the pairs of several partitions."""
        numbers, labels = parts[0].labels.append([part.labels for part in parts[1:]]).factorize()
        by_part = np.split(numbers, np.cumsum([len(part.labels) for part in parts[:-1]], dtype=int))
        codes = np.concatenate([own[part.codes] for own, part in zip(by_part, parts, strict=True)])
        pieces = np.concatenate([part.pieces for part in parts])
        return cls.of(pieces, codes, labels, np.vstack([part.scores for part in parts]))


def with_robust_errors(data: Any, task: Task, nobs: Array, as_one: bool) -> Estimates:
    """Return the fits with the covariance of each piece's regression, or of all `as_one`."""
    fits, covariance = task.fits, task.covariance
    if covariance.kind == "cluster":
        sums = _meat_of_clusters(data, task, int(nobs.sum()))
    else:
        sums = add_up(data, _meat_part, task)

    def meat_of(piece: int) -> Meat:
        counts = int(nobs[piece]), fits.rank[piece], int(sums.clusters[piece])
        own = Meat(sums.products[piece], *counts, sums.leverage[piece])
        if as_one and not covariance.obstacle(own.rows, own.clusters, own.leverage):
            return own._replace(
                rows=nobs.sum(), rank=fits.n_coefficients, clusters=sums.all_clusters
            )
        return own

    robust = with_piece_sandwiches(fits, lambda piece: sandwich_of(meat_of(piece), covariance))
    if not np.ndim(sums.across):
        return robust
    root = fits.assembled(fits.inverse)
    return replace(robust, joint=rescaled_joint(robust, root @ sums.across @ root.T))


def _meat_of_clusters(data: Any, task: Task, rows: int) -> ScoreProducts:
    """Square the scores of all buckets. The first pass shows how many the next can take."""
    width = len(task.fits.shift) + 1
    buckets = min(math.ceil(rows * width / BUCKET_NUMBERS), MOST_BUCKETS)
    room = MEMORY_SHARE * workers_memory() / (8 * width)
    finish = partial(_squared, count=task.partition.n_regimes)
    total: ScoreProducts | None = None
    done, in_a_bucket = 0, rows / buckets
    while done < buckets:
        some = range(done, min(done + max(int(room / in_a_bucket), 1), buckets))
        for meat in add_up_by_key(data, _clustered_part, len(some), finish, task, some, buckets):
            if meat is not None:
                total = meat if total is None else total + meat
        done = some.stop
        in_a_bucket = total.moved / done if total else in_a_bucket
    assert total is not None
    return total


def cluster_labels(part: pd.DataFrame, options: Options, keep: Array) -> pd.Index:
    """Return the kept rows' clusters, as values that mean the same in every partition."""
    labels = Frame(part).read(options.groups[0])[keep]
    if isinstance(labels.dtype, pd.CategoricalDtype):
        labels = (
            labels.dtype.categories.to_series()
            .convert_dtypes()
            .array.take(labels.cat.codes.to_numpy(), allow_fill=True)
        )
    return pd.Index(labels)


def _scores(design: Design, task: Task) -> tuple[Array, Array, Array]:
    """Return each row's piece, score and leverage."""
    fits, pieces = task.fits, task.partition.locate_regimes(design.coordinates)
    rows = design.table - fits.shift
    if design.weights is not None:
        rows *= design.root_weights()[:, None]
    residuals = rows[:, -1] - by_row(rows[:, :-1], fits.coefficients, pieces)
    scores = orthonormal_rows(np.ascontiguousarray(rows[:, :-1]), fits, pieces)
    leverage = np.einsum("ij,ij->i", scores, scores)
    scores *= task.covariance.inflated(residuals, leverage)[:, None]
    return pieces, scores, leverage


def _meat_part(part: pd.DataFrame, number: int, task: Task) -> ScoreProducts:
    design, count = encode_part(task.encoder, part, task.options)[0], task.partition.n_regimes
    pieces, scores, leverage = _scores(design, task)
    highest = np.zeros(count)
    np.maximum.at(highest, pieces, leverage)
    return ScoreProducts(_products(scores, pieces, count), np.zeros(count, int), highest)


def _products(scores: Array, pieces: Array, count: int) -> Array:
    own = (scores.take(rows, axis=0) for rows in rows_by_piece(pieces, count))
    return np.array([block.T @ block for block in own])


def _bucket_of(labels: pd.Index, buckets: int) -> Array:
    """Hash the labels of clusters."""
    keys: Any = labels
    # A partition with gaps may hold as floats what another holds as integers.
    if pd.api.types.is_numeric_dtype(labels):
        keys = labels.to_numpy(float, na_value=np.nan) + 0.0
    elif isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):  # Their units may differ too.
        keys = labels.as_unit("s").asi8
    hashes = pd.util.hash_pandas_object(pd.Series(keys), index=False).to_numpy()
    return np.asarray((hashes >> 32) * buckets >> 32, np.int32)  # Quicker than a remainder.


def _clustered_part(
    part: pd.DataFrame, number: int, task: Task, some: range, buckets: int
) -> list[list[Clustered]] | None:
    """Return the summed scores in each of `some` buckets."""
    labels = cluster_labels(part, task.options, np.ones(len(part), bool))
    bucket = _bucket_of(labels, buckets) - some.start
    rows = np.flatnonzero((bucket >= 0) & (bucket < len(some)))
    if not len(rows):
        return None
    design, keep = encode_part(task.encoder, part.take(rows), task.options)
    if not len(design):
        return None
    rows, (pieces, scores, _) = rows[keep], _scores(design, task)
    found: list[list[Clustered]] = []
    for own in rows_by_piece(bucket[rows], len(some)):
        # One bucket's labels are few enough to be numbered in cache.
        codes, distinct = labels.take(rows[own]).factorize()
        own_scores = scores.take(own, axis=0)
        found.append([Clustered.of(pieces[own], codes, distinct, own_scores)] if len(own) else [])
    return found


def _squared(parts: list[Clustered] | None, count: int) -> ScoreProducts | None:
    if not parts:
        return None
    bucket = Clustered.joined(parts)
    pieces, scores, terms = bucket.pieces, bucket.scores, bucket.scores.shape[1]
    across: Any = 0.0
    if count > 1 and count * terms <= MOST_JOINT:
        across = _across_pieces(scores, pieces, bucket.codes, count)
    clusters = np.bincount(pieces, minlength=count)
    products, moved = _products(scores, pieces, count), sum(len(part.pieces) for part in parts)
    return ScoreProducts(products, clusters, np.zeros(count), across, len(bucket.labels), moved)


def _across_pieces(scores: Array, pieces: Array, clusters: Array, count: int) -> Array:
    """Return the cross products of the clusters' scores, with all pieces' side by side."""
    size, terms = int(clusters.max()) + 1, scores.shape[1]
    if len(scores) < DENSE_SHARE * size * count:
        places = clusters.repeat(terms), (pieces[:, None] * terms + np.arange(terms)).ravel()
        whole = sparse.csr_array((scores.ravel(), places), (size, count * terms))
        return np.asarray((whole.T @ whole).toarray())
    total, step = np.zeros((count * terms, count * terms)), DENSE_NUMBERS // (count * terms)
    blocks, lines = np.divmod(clusters, step)
    for rows in rows_by_piece(blocks.astype(np.int32), math.ceil(size / step)):
        block = np.zeros((step, count, terms))
        block[lines[rows], pieces[rows]] = scores.take(rows, axis=0)
        total += block.reshape(step, -1).T @ block.reshape(step, -1)
    return total
