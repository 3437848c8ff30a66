"""A luminosity function's density, callable from Python and, by address, from the kernels."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lunfit_kernels import luminosity
from lunfit_kernels.arrays import Floats
from lunfit_kernels.density import MAX_LANDMARKS, SIGNATURE, DensityPointer
from lunfit_kernels.gridded import Grid, node_masses
from lunfit_kernels.jit import callback

# Takes the address of the C function that `lunfit_kernels.density` describes, and rows for it.
KernelCall = Callable[[int, Floats], Any]


class Density(ABC):
    """g(t | θ), per unit of true brightness t > 0."""

    batch_size = 1024  # θ in one call, so that the arrays between kernels stay in the cache

    @abstractmethod
    def run(self, kernel: KernelCall, thetas: Floats) -> Any:
        """What a kernel returns for this density at each row of `thetas`. It may be run often."""

    def masses(self, grid: Grid, thetas: Floats) -> Floats:
        """(θ, nodes): the probability of each node of the grid; 0 where θ is not allowed."""
        return self.run(lambda address, rows: node_masses(address, rows, grid), thetas)

    def curves(self, brightness: Floats, thetas: Floats) -> Floats:
        """(θ, brightness): g, for figures."""
        return np.array([self(brightness, *theta) for theta in thetas])

    def per_log_brightness(self, u: Floats, theta: ArrayLike) -> tuple[Floats, Floats | None]:
        """ln[t g(t)] at u = ln t, and the landmarks as rows (u, width); None for a barred θ."""
        with np.errstate(over="ignore"):
            return self._evaluate(np.exp(u), u, theta)

    def __call__(self, brightness: ArrayLike, *theta: float) -> Floats:
        t = np.asarray(brightness, dtype=float)
        positive = np.where(t > 0, t, 1.0).ravel()
        log_values, _ = self._evaluate(positive, np.log(positive), theta)
        return np.where(t > 0, (np.exp(log_values) / positive).reshape(t.shape), 0.0)

    def _evaluate(self, t: Floats, u: Floats, theta: ArrayLike) -> tuple[Floats, Floats | None]:
        u = np.ascontiguousarray(u, dtype=float)
        out, marks = np.full(len(u), -np.inf), np.empty((MAX_LANDMARKS, 2))

        def call(address: int, rows: Floats) -> int:
            pointers = [array.ctypes.data for array in (rows, t, u, out, marks)]
            return DensityPointer(address)(*pointers[:3], len(u), *pointers[3:])

        found = self.run(call, np.array(theta, dtype=float, ndmin=2))
        return out, marks[:found] if found >= 0 else None


class CompiledDensity(Density):
    """A function of `lunfit_kernels.luminosity`, compiled on first use.

    With `spare_column`, each θ is followed by a NaN, in whose place the function may keep a number.
    """

    def __init__(self, kernel_name: str, spare_column: bool = False) -> None:
        self._kernel_name, self._spare_column = kernel_name, spare_column

    def run(self, kernel: KernelCall, thetas: Floats) -> Any:
        if self._spare_column:
            thetas = np.column_stack((thetas, np.full(len(thetas), np.nan)))
        return kernel(compiled(getattr(luminosity, self._kernel_name)), thetas)


def compiled(density: Callable[..., int]) -> int:
    """The address of a density's C function."""
    return _compile(density).address


@functools.cache
def _compile(density: Callable[..., int]) -> Any:
    return callback(density, SIGNATURE)
