"""The vectors of the cutting-plane method that live with the rows. `cutting_planes` has the equations."""

import numpy as np
from numpy.typing import ArrayLike

from parsolve.mixture import kernels
from parsolve.mixture.panels import Panels
from parsolve.mixture.parts import Part


def longest_step(*pairs: tuple[np.ndarray, np.ndarray]) -> float:
    """The largest α that keeps v + α·dv ≥ 0 for every pair (v, dv), where v > 0."""
    fastest = max(np.max(-change / value, initial=0.0) for value, change in pairs)
    return 1 / fastest if fastest > 0 else np.inf


class DualPart(Part):
    """A part with y and z, and with x and s of the box y ≤ `ceiling`; without a box those two are empty.

    A step is `right_side`, then `direction`, then `move`.
    """

    y: np.ndarray
    z: np.ndarray
    x: np.ndarray
    s: np.ndarray
    ceiling: float | None
    _dy: np.ndarray
    _dz: np.ndarray
    _dx: np.ndarray
    _ds: np.ndarray

    def begin(self, points: np.ndarray, x: np.ndarray, ceiling: float | None) -> tuple[np.ndarray]:
        self.ceiling = ceiling
        if ceiling is None:
            self.z = kernels.times(self.tiles, points, x)
            self.y, self.x, self.s = self.counts / self.z, np.empty(0), np.empty(0)
        else:
            self.y, self.s = np.full((2, len(self.counts)), ceiling / 2)
            self.x, self.z = 1 / self.s, self.counts / self.y
        return (kernels.transposed(self.tiles, points, self.y),)

    def vectors(self) -> tuple[np.ndarray, ...]:
        """All that one step leaves to the next."""
        return self.y, self.z, self.x, self.s

    def set_vectors(self, *vectors: np.ndarray) -> None:
        self.y, self.z, self.x, self.s = vectors

    def save(self) -> tuple[np.ndarray, ...]:
        """y, z, x and s in the order of the shard's rows."""
        vectors = (self.y, self.z) if self.ceiling is None else (self.y, self.z, self.x, self.s)
        return tuple(np.append(vector, 0.0)[self.places] for vector in vectors)

    def restore(self, vectors: list[np.ndarray], ceiling: float | None) -> tuple[()]:
        rows = np.flatnonzero(self.places >= 0)
        rows = self.start + rows[np.argsort(self.places[rows])]
        self.y, self.z, *box = (vector[rows] for vector in vectors)
        self.x, self.s = box or (np.empty(0), np.empty(0))
        self.ceiling = ceiling
        return ()

    def bounds(self, panels: Panels, points: np.ndarray, weights: np.ndarray) -> tuple[ArrayLike, ...]:
        """G on the panels; Σ t log(Bw) and Σ t log(t / y); and the box's xᵀs and ‖x‖₁ + ‖s‖₁."""
        with np.errstate(divide="ignore"):
            logs = np.log([kernels.times(self.tiles, points, weights), self.counts / self.y])
        primal, dual = (logs * self.counts).sum(axis=1)
        return self.on_panels(panels, self.y), primal, dual, self.x @ self.s, self.x.sum() + self.s.sum()

    def system(self, points: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The band of Bᵀ diag(1/Δ) B, and Bᵀy."""
        self._delta = self.z / self.y if self.ceiling is None else self.z / self.y + self.x / self.s
        band = kernels.gram(self.tiles, points, self._delta**-0.5, width)
        return band, kernels.transposed(self.tiles, points, self.y)

    def right_side(self, points: np.ndarray, x: np.ndarray, mu: float, correct: bool) -> tuple[np.ndarray]:
        """Bᵀ(h/Δ). With `correct`, the residuals include the second-order terms of the last direction."""
        self._r_t = self.counts - self.y * self.z - (self._dy * self._dz if correct else 0)
        self._r_c = mu - self.x * self.s - (self._dx * self._ds if correct else 0)
        self._h = self.z - kernels.times(self.tiles, points, x) + self._r_t / self.y
        if self.ceiling is not None:
            self._h -= self.x + (self._r_c - self.x * (self.ceiling - self.y - self.s)) / self.s
        return (kernels.transposed(self.tiles, points, self._h / self._delta),)

    @np.errstate(over="ignore")
    def direction(self, points: np.ndarray, dx: np.ndarray) -> tuple[ArrayLike, ...]:
        """Bᵀdy, the longest primal and dual steps, and the box's products of (x, dx) with (s, ds)."""
        self._dy = (self._h - kernels.times(self.tiles, points, dx)) / self._delta
        self._dz = (self._r_t - self.z * self._dy) / self.y
        self._ds = self.s if self.ceiling is None else self.ceiling - self.y - self.s - self._dy
        self._dx = (self._r_c - self.x * self._ds) / self.s
        primal = longest_step((self.x, self._dx), (self.z, self._dz))
        dual = longest_step((self.s, self._ds), (self.y, self._dy))
        products = np.array([self.x, self._dx]) @ np.array([self.s, self._ds]).T
        return kernels.transposed(self.tiles, points, self._dy), (primal, dual), products

    def move(self, primal: float, dual: float) -> tuple[()]:
        self.x, self.z = self.x + primal * self._dx, self.z + primal * self._dz
        self.s, self.y = self.s + dual * self._ds, self.y + dual * self._dy
        return ()

    def cut_system(self, points: np.ndarray, cuts: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The band and the right-hand side of Mitchell and Todd's direction."""
        self._delta = self.z / self.y if self.ceiling is None else 1 + self.x / self.s
        self._h = kernels.times(self.tiles, cuts, np.ones(len(cuts)))
        band = kernels.gram(self.tiles, points, self._delta**-0.5, width)
        return band, kernels.transposed(self.tiles, points, self._h / self._delta)

    def cut_direction(self, points: np.ndarray, b: np.ndarray) -> tuple[ArrayLike, ...]:
        """The longest primal step, and the box's Σx and Σdx."""
        change = self._h - kernels.times(self.tiles, points, b)
        self._dz = change if self.ceiling is None else change / self._delta
        self._dx = self.x if self.ceiling is None else -self.x / self.s * self._dz
        return longest_step((self.x, self._dx), (self.z, self._dz)), (self.x.sum(), self._dx.sum())

    def move_to_cuts(self, step: float, mass: float) -> tuple[()]:
        self.x, self.z = (self.x + step * self._dx) / mass, (self.z + step * self._dz) / mass
        return ()

    def shrink(self, factor: float, points: np.ndarray) -> tuple[ArrayLike, ...]:
        """Scale y; give Bᵀy."""
        self.y = factor * self.y
        if self.ceiling is not None and factor < 1:
            self.s = self.ceiling - self.y
        return (kernels.transposed(self.tiles, points, self.y),)
