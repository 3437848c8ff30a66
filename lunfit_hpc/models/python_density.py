"""A user's density, written in Python, and called as seldom as possible.

The kernels list the points that they need (`lunfit_kernels.requests`), and one call of the function
answers for many θ if it broadcasts: t is then a matrix, and each parameter a column. Every such
call is checked against calls with plain numbers. A function that fails or differs is from then on
called for one θ at a time.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.models.density import Density, KernelCall, compiled
from lunfit_kernels import requests
from lunfit_kernels.arrays import Floats, Integers

_BATCH = 4096  # requests in one call, which bounds the memory that the function needs
_FIRST_BATCH = 32  # one that broadcasts wrongly may need the square of that memory, so start small
_AGREEMENT = 1e-9  # relative, between a batch and a single call; they may round differently
_REQUESTS_PER_THETA, _SPARE_REQUESTS = 48, 4000  # room in the table at first; it grows if need be


class PythonDensity(Density):
    """A user's function `density(t, *theta)` of a NumPy array."""

    batch_size = 192  # a break that is not declared needs some 400 kB of requests for each θ

    def __init__(
        self, name: str, function: Callable[..., ArrayLike], size: int, breaks: Sequence[int]
    ) -> None:
        self._name, self._function, self._size, self._breaks = name, function, size, list(breaks)
        self._broadcasts: bool | None = None  # not yet known

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self._name, self._function, self._size, self._breaks
        return PythonDensity, arguments, {"_broadcasts": self._broadcasts}

    def run(self, kernel: KernelCall, thetas: Floats) -> Any:
        # A fit of widths has further parameters, which are not the density's.
        thetas = thetas[:, : self._size]
        rows, address = self._rows(thetas), compiled(requests.look_up)
        table = np.empty((_REQUESTS_PER_THETA * len(rows) + _SPARE_REQUESTS, requests.COLUMNS))
        table[0, requests.USED] = table[0, requests.ANSWERED] = 1
        index = np.zeros(requests.CHAINS)
        rows[:, requests.INDEX] = index.ctypes.data
        while True:
            table[0, requests.CAPACITY] = len(table)
            rows[:, requests.TABLE], rows[:, requests.WAITING] = table.ctypes.data, 0
            outcome = kernel(address, rows)
            if not rows[:, requests.WAITING].any():
                return outcome
            answered, used = int(table[0, requests.ANSWERED]), int(table[0, requests.USED])
            for first in range(answered, used, _BATCH):
                self._answer(table[first : min(first + _BATCH, used)], thetas)
            table[0, requests.ANSWERED] = used
            if used == len(table):
                table = np.concatenate((table, np.empty((2 * used, requests.COLUMNS))))

    def _rows(self, thetas: Floats) -> Floats:
        """What the kernels take in place of each θ."""
        rows = np.zeros((len(thetas), requests.THETA_COLUMNS))
        rows[:, requests.NUMBER] = np.arange(len(thetas))
        breaks, places = thetas[:, self._breaks], rows[:, requests.BREAKS :]
        places[:] = np.nan
        np.log(breaks, out=places[:, : len(self._breaks)], where=breaks > 0)
        return rows

    def _answer(self, asked: Floats, thetas: Floats) -> None:
        """Fill in ln g for these rows of the table, in which those of one θ lie together."""
        t, owners = asked[:, requests.T : requests.LOG_G], asked[:, requests.OWNER].astype(int)
        starts = np.concatenate(([0], np.flatnonzero(owners[1:] != owners[:-1]) + 1, [len(t)]))
        thetas = thetas[owners[starts[:-1]]]
        with np.errstate(all="ignore"):
            g = None
            # The check of a batch takes up to two calls for each parameter.
            if len(thetas) > 2 * self._size and self._broadcasts is not False:
                if self._broadcasts is None:
                    few = slice(min(len(thetas), _FIRST_BATCH))
                    self._together(t[starts[few]], thetas[few], np.arange(few.stop + 1))
                g = self._together(t, thetas, starts) if self._broadcasts else None
            if g is None:
                parts = zip(np.split(t, starts[1:-1]), thetas.tolist(), strict=True)
                single = self._alone_as_column if self._broadcasts else self._alone
                g = np.concatenate([single(*part) for part in parts])
            if (negative := g < 0).any():
                theta = thetas[np.searchsorted(starts, negative.any(axis=1).argmax(), "right") - 1]
                raise InputError(
                    f"The density of model {self._name!r} is negative at brightness "
                    f"{t[negative][0]:.4g} for parameters {theta.tolist()}. Return 0 where it does "
                    "not apply, or narrow a prior."
                )
            asked[:, requests.LOG_G :] = np.log(g)

    def _alone(self, t: Floats, theta: list[float]) -> Floats:
        """g for one θ, called as the documentation promises: with a list of t and plain numbers."""
        try:
            g = np.asarray(self._function(t.flatten(), *theta), dtype=float)
            return (g if g.shape == (t.size,) else np.broadcast_to(g, t.size)).reshape(t.shape)
        except Exception as error:
            raise InputError(
                f"The density of model {self._name!r} failed at parameters {theta}: {error!r}. It "
                "must take an array of brightness, then the parameters in the priors' order, "
                "and return an array of the same length."
            ) from error

    def _alone_as_column(self, t: Floats, theta: list[float]) -> Floats:
        """g for one θ, rounded as in a batch, so that it does not matter how the θ are divided."""
        with suppress(Exception):
            columns = np.repeat(np.array(theta)[:, None, None], len(t), axis=1)
            if (g := np.array(self._function(t.copy(), *columns), dtype=float)).shape == t.shape:
                return g
        return self._alone(t, theta)

    def _together(self, t: Floats, thetas: Floats, starts: Integers) -> Floats | None:
        """g from one call, where θ i has the rows of t from `starts[i]`; None if that is wrong.

        A function goes wrong by mixing the θ, in a sum, a maximum or a test on all of them. That
        shows most where a parameter is least or greatest, so those θ are checked.
        """
        self._broadcasts = False
        try:
            columns = np.repeat(thetas.T, np.diff(starts), axis=1)[:, :, None]
            g = np.array(self._function(t.copy(), *columns), dtype=float)
        except Exception:
            return None  # a real fault shows again in the single calls
        if g.shape != t.shape:
            return None
        for i in {*thetas.argmin(axis=0).tolist(), *thetas.argmax(axis=0).tolist()}:
            own = slice(starts[i], starts[i + 1])
            single = self._alone(t[own], thetas[i].tolist())
            close = np.abs(g[own] - single) <= _AGREEMENT * np.abs(single) + 1e-300
            if not np.where(np.isfinite(single), close, ~np.isfinite(g[own])).all():
                return None
        self._broadcasts = True
        return g
