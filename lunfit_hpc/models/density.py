"""A luminosity function's density, callable from Python and, by address, from the kernels."""

import ctypes
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lunfit_hpc.core.errors import InputError
from lunfit_kernels import luminosity
from lunfit_kernels.arrays import Floats
from lunfit_kernels.density import MAX_LANDMARKS, SIGNATURE, DensityPointer
from lunfit_kernels.gridded import Grid, node_masses
from lunfit_kernels.jit import callback


class Density(ABC):
    """g(t | θ), per unit of true brightness t > 0."""

    @property
    @abstractmethod
    def address(self) -> int:
        """The C function that `lunfit_kernels.density` describes."""

    def masses(self, grid: Grid, thetas: Floats) -> Floats:
        """(θ, nodes): the probability of each node of the grid; 0 where θ is not allowed."""
        masses = node_masses(self.address, thetas, grid)
        self.raise_pending()
        return masses

    def curves(self, brightness: Floats, thetas: Floats) -> Floats:
        """(θ, brightness): g, for figures."""
        return np.array([self(brightness, *theta) for theta in thetas])

    def raise_pending(self) -> None:  # noqa: B027
        """Raise what went wrong while a kernel was calling; no exception can cross a kernel."""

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
        parameters = np.array(theta, dtype=float)
        u = np.ascontiguousarray(u, dtype=float)
        out, marks = np.full(len(u), -np.inf), np.empty((MAX_LANDMARKS, 2))
        pointers = [array.ctypes.data for array in (parameters, t, u, out, marks)]
        found = DensityPointer(self.address)(*pointers[:3], len(u), *pointers[3:])
        self.raise_pending()
        return out, marks[:found] if found >= 0 else None


class CompiledDensity(Density):
    """A function of `lunfit_kernels.luminosity`, compiled on first use."""

    def __init__(self, kernel_name: str) -> None:
        self._kernel_name = kernel_name

    @property
    def address(self) -> int:
        return _compile(self._kernel_name).address


@functools.cache
def _compile(kernel_name: str) -> Any:
    return callback(getattr(luminosity, kernel_name), SIGNATURE)


class PythonDensity(Density):
    """A user's function `density(t, *theta)` of a NumPy array, which the kernels call back."""

    def __init__(
        self, name: str, function: Callable[..., ArrayLike], size: int, breaks: Sequence[int]
    ) -> None:
        self._arguments = name, function, size, breaks
        self._callback = DensityPointer(self._answer)
        self._error: BaseException | None = None
        self._last: tuple[list[float], list[float]] = [], []

    def __reduce__(self) -> tuple[Any, ...]:
        return PythonDensity, self._arguments

    @property
    def address(self) -> int:
        return ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def raise_pending(self) -> None:
        error, self._error = self._error, None
        if error is not None:
            raise error

    def _answer(self, theta: int, t: int, u: int, size: int, out: int, marks: int) -> int:
        values = _view(out, size)
        values[:] = -np.inf
        if self._error is not None:
            return -1
        try:
            parameters = _view(theta, self._arguments[2]).tolist()
            values[:] = self._log_values(_view(t, size), _view(u, size), parameters)
            if parameters != self._last[0] or not self._last[1]:
                self._last = parameters, self._landmarks(_view(u, size), values, parameters)
        except BaseException as error:
            self._error = error
            return -1
        _view(marks, len(self._last[1]))[:] = self._last[1]
        return len(self._last[1]) // 2

    def _log_values(self, t: Floats, u: Floats, theta: list[float]) -> Floats:
        name, function, *_ = self._arguments
        with np.errstate(all="ignore"):
            try:
                g = np.broadcast_to(np.asarray(function(t.copy(), *theta), dtype=float), t.shape)
            except Exception as error:
                raise InputError(
                    f"The density of model {name!r} failed at parameters {theta}: {error!r}. It "
                    "must take an array of brightness, then the parameters in the priors' order, "
                    "and return an array of the same length."
                ) from error
            if (g < 0).any():
                raise InputError(
                    f"The density of model {name!r} is negative at brightness {t[g < 0][0]:.4g} "
                    f"for parameters {theta}. Return 0 where it does not apply, or narrow a prior."
                )
            # Formulas overflow to inf · 0 in the far tails. If that hides real weight, the check
            # of normalisation finds it.
            return np.where(np.isfinite(g) & (np.abs(u) < 690), np.log(g) + u, -np.inf)

    def _landmarks(self, u: Floats, log_values: Floats, theta: list[float]) -> list[float]:
        """The declared breaks, and the parabola through the highest point and its neighbours."""
        marks = [x for i in self._arguments[3] if theta[i] > 0 for x in (math.log(theta[i]), 0.0)]
        if len(u) < 3 or log_values.max() == -np.inf:
            return marks
        u, order = np.unique(u, return_index=True)
        top = min(max(int(log_values[order].argmax()), 1), len(u) - 2)
        (u0, u1, u2), (h0, h1, h2) = u[top - 1 : top + 2], log_values[order[top - 1 : top + 2]]
        if min(h0, h1, h2) == -np.inf:
            return marks or [u1, (u2 - u0) / 8]
        left, right = (h1 - h0) / (u1 - u0), (h2 - h1) / (u2 - u1)
        curvature = max(2 * (left - right) / (u2 - u0), 1e-2)
        peak = min(max((u0 + u1) / 2 + left / curvature, u0), u2)
        return [*marks, peak, min(0.7 / math.sqrt(curvature), 1.0)]


def _view(address: int, size: int) -> Floats:
    return np.frombuffer((ctypes.c_double * size).from_address(address))
