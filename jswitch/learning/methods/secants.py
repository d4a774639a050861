"""Estimates of the inverse Hessian for many runs, from their moves and the changes of their gradients."""

import abc

import numpy as np
from jaxtyping import Float, Int

_MEMORY = 20  # secants
_FASTEST_FALL = 1e-3  # of an estimated curvature in one step, since rounding could take it to zero

Runs = Int[np.ndarray, " n"]
Vectors = Float[np.ndarray, "n size"]
Matrices = Float[np.ndarray, "n size size"]


class Secants(abc.ABC):
    @abc.abstractmethod
    def add(self, runs: Runs, move: Vectors, change: Vectors) -> None: ...

    @abc.abstractmethod
    def direction(self, runs: Runs, gradient: Vectors) -> Vectors:
        """The estimate of the inverse Hessian times the gradient."""


class AllSecants(Secants):
    """BFGS's own matrices, which forget nothing."""

    def __init__(self, metrics: Matrices) -> None:
        self.metrics, self._is_new = np.array(metrics), np.ones(len(metrics), bool)

    def add(self, runs: Runs, move: Vectors, change: Vectors) -> None:
        """A step that met no positive curvature is left out."""
        curvature, metrics = np.vecdot(move, change), self.metrics[runs]
        expected = times(metrics, change)
        # Al-Baali's scaling. BFGS soon mends steps that are too long, but is slow to lengthen those that are too short.
        scale = curvature / np.vecdot(change, expected)
        usable = (curvature > 0) & (scale > 0) & np.isfinite(scale / curvature)
        scale = np.where(self._is_new[runs], scale, np.maximum(scale, 1))[:, None]
        weighted, expected = move / curvature[:, None], scale * expected
        other = (1 + np.vecdot(change, expected) / curvature)[:, None] / 2 * move - expected
        metrics *= scale[..., None]
        metrics += np.stack([weighted, other], 2) @ np.stack([other, weighted], 1)
        self.metrics[runs[usable]], self._is_new[runs[usable]] = metrics[usable], False

    def restart(self, runs: Runs, metrics: Matrices) -> None:
        """Go on from the real curvature."""
        self.metrics[runs], self._is_new[runs] = metrics, False

    def direction(self, runs: Runs, gradient: Vectors) -> Vectors:
        direction = times(self.metrics[runs], gradient)
        # Rounding can leave a matrix of very unequal scales indefinite. Its run then starts afresh.
        if (is_spoilt := ~(np.vecdot(gradient, direction) >= 0)).any():
            self.metrics[runs[is_spoilt]], self._is_new[runs[is_spoilt]] = np.eye(gradient.shape[1]), True
            direction[is_spoilt] = gradient[is_spoilt]
        # The first matrix was measured elsewhere, so its step may be far too long.
        length = np.maximum(np.vecdot(gradient, direction), 1) ** 0.5
        return direction / np.where(self._is_new[runs], length, 1)[:, None]


class LatestSecants(Secants):
    """The limited memory of L-BFGS. A forgotten secant has no weight."""

    def __init__(self, count: int, size: int, dtype: np.dtype) -> None:
        self.moves, self.changes = np.zeros((2, _MEMORY, count, size), dtype)
        self.weights = np.zeros((_MEMORY, count), dtype)
        self.diagonal = np.ones((count, size), dtype)  # of the inverse Hessian, which the recursion starts from
        self.added = 0

    def add(self, runs: Runs, move: Vectors, change: Vectors) -> None:
        """A step that met no positive curvature would spoil the memory, which then starts afresh."""
        slot, curvature = self.added % _MEMORY, np.vecdot(move, change)
        self.moves[slot, runs], self.changes[slot, runs], self.weights[slot, runs] = move, change, 1 / curvature
        self.weights[:, runs[~(curvature > 0)]] = 0
        self.added += 1
        curved = curvature > 0
        self._rescale(runs[curved], move[curved], change[curved], curvature[curved, None])

    def _rescale(self, runs: Runs, move: Vectors, change: Vectors, curvature: Float[np.ndarray, "n 1"]) -> None:
        """Gilbert and Lemaréchal's update of the diagonal. A rare regime's numbers are far flatter than the others."""
        old = np.vecdot(change, change * self.diagonal[runs])[:, None] / curvature / self.diagonal[runs]
        new = old + change**2 / curvature - (old * move) ** 2 / np.vecdot(move, old * move)[:, None]
        self.diagonal[runs] = np.where(np.isfinite(new) & (old > 0), 1 / np.maximum(new, _FASTEST_FALL * old), 1)

    def direction(self, runs: Runs, gradient: Vectors) -> Vectors:
        """By the two-loop recursion."""
        slots = ((self.added - 1 - np.arange(np.clip(self.added, 1, _MEMORY))) % _MEMORY)[:, None]
        moves, changes, weights = self.moves[slots, runs], self.changes[slots, runs], self.weights[slots, runs]
        weighted, direction, shares = weights[..., None] * moves, gradient.copy(), []
        for move, change in zip(weighted, changes, strict=True):
            shares.append(np.vecdot(move, direction)[:, None])
            direction -= shares[-1] * change
        diagonal = self.diagonal[runs]
        sizes, scaled = weights[0] * np.vecdot(changes[0], diagonal * changes[0]), diagonal * direction
        scaled /= np.where(sizes > 0, sizes, np.maximum(np.vecdot(scaled, scaled), 1) ** 0.5)[:, None]
        for move, scaled_move, change, share in zip(
            moves[::-1], weighted[::-1], changes[::-1], shares[::-1], strict=True
        ):
            scaled += share * move - np.vecdot(change, scaled)[:, None] * scaled_move
        return scaled


def times(matrices: Matrices, vectors: Vectors) -> Vectors:
    return (matrices @ vectors[..., None])[..., 0]
