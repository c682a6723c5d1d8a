"""The rows' levels of absorbed factors and of random effects."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from segreg.core.jit import Array
from segreg.core.ranks import is_nested
from segreg.core.sparse import from_rows
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder


def level_starts(encoder: Encoder) -> Array:
    """Return where each absorbed factor's levels begin in one sequence, and where they all end."""
    return np.cumsum([0, *map(len, encoder.absorbed.values())])


@dataclass(frozen=True, eq=False)
class Levels:
    """Each row's level of some factors, all numbered in one sequence in the formula's order."""

    codes: Array
    """Factors by rows."""
    start: Array
    """Where each factor's levels begin, and where the last one's end."""

    @classmethod
    def of(cls, design: Design, start: Array) -> "Levels":
        """Take a design's levels, of which there may be none."""
        if design.absorbed is None:
            return cls(np.zeros((0, len(design)), np.int32), start)
        return cls(design.absorbed + start[:-1, None].astype(np.int32), start)

    @classmethod
    def of_codes(cls, factors: list[Array]) -> "Levels":
        """Take each factor's codes, which count from 0."""
        start = np.cumsum([0, *(int(codes.max()) + 1 for codes in factors)])
        pairs = zip(factors, start.tolist(), strict=False)
        return cls(np.array([codes + first for codes, first in pairs], np.int32), start)

    @property
    def size(self) -> int:
        """The number of levels, with any that these rows lack."""
        return int(self.start[-1])

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The dummies, rows by levels."""
        return from_rows(np.ones(self.codes.T.shape), self.codes.T, self.size)

    @cached_property
    def present(self) -> Array:
        """By level: some row has it."""
        return np.bincount(self.codes.ravel(), minlength=self.size) > 0

    @cached_property
    def factor(self) -> Array:
        """By level: its factor."""
        return np.arange(len(self.codes)).repeat(np.diff(self.start))

    @cached_property
    def counts(self) -> Array:
        """By factor: the number of levels present."""
        return np.bincount(self.factor[self.present], minlength=len(self.codes))

    @property
    def units(self) -> Array:
        """Each row's level of the factor that has the most."""
        return self.codes[self.counts.argmax()]

    def take(self, rows: Array) -> "Levels":
        """Return the levels of some rows."""
        return Levels(self.codes.take(rows, axis=1), self.start)

    def followed_by(self, other: "Levels") -> "Levels":
        """Return these factors and then the others, of the same rows."""
        codes = np.vstack([self.codes, other.codes + np.int32(self.size)])
        return Levels(codes, np.r_[self.start, other.start[1:] + self.size])

    @cached_property
    def informative(self) -> Array:
        """By row: it is not alone in a level, even once all such rows are set aside."""
        kept = np.ones(self.codes.shape[1], bool)
        while True:
            sizes = np.bincount(self.codes[:, kept].ravel(), minlength=self.size)
            alone = kept & (sizes[self.codes] == 1).any(axis=0)
            if not alone.any():
                return kept
            kept &= ~alone

    def nested_factors(self, groups: Array) -> list[int]:
        """List the factors each of whose levels lies within one of some groups of rows."""
        codes, groups = self.codes[:, self.informative], groups[self.informative]
        return [factor for factor, levels in enumerate(codes) if is_nested(levels, groups)]

    def counted(self, rank: int, clusters: list[Array]) -> int:
        """Count the effects as fixest does for robust errors: one for a factor within clusters."""
        count = rank - int((~self.informative).sum())
        for factor in {factor for way in clusters for factor in self.nested_factors(way)}:
            count -= len(np.unique(self.codes[factor, self.informative])) - 1
        return max(count, 1)


@dataclass(frozen=True, eq=False)
class RandomLevels:
    """Levels whose effects are normal, with one factor for each variance component."""

    levels: Levels
    penalties: tuple[Any, ...]
    """By factor: the inverse of the effects' covariance, sparse or dense."""
    log_determinant: float
    """The log-determinant of the effects' covariance."""

    def take(self, rows: Array) -> "RandomLevels":
        """Return the levels of some rows."""
        return replace(self, levels=self.levels.take(rows))

    def scaled(self, factor: float) -> "RandomLevels":
        """Multiply the covariance."""
        log_determinant = self.log_determinant + self.levels.size * float(np.log(factor))
        return RandomLevels(self.levels, tuple(p / factor for p in self.penalties), log_determinant)
