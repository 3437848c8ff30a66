"""A luminosity model: one density and the priors of its parameters."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.records import WIDTH_PARAMETERS
from lunfit_hpc.models.density import Density
from lunfit_hpc.models.priors import Prior, Scaling, parse_prior
from lunfit_hpc.models.python_density import PythonDensity
from lunfit_kernels.arrays import Floats
from lunfit_kernels.density import MAX_LANDMARKS

# Results report these beside a model's own parameters.
RESERVED_NAMES = (
    "N", "nulling_fraction", "rate_per_hour", "detected_fraction", "probability", "log_evidence",
    *WIDTH_PARAMETERS,
)  # fmt: skip
_SCAN = np.linspace(-120, 120, 2401)  # in ln t; brightness in any unit lies within it


class Model:
    """The distribution of a source's true pulse brightness t > 0.

    Parameters
    ----------
    name
        Letters, digits, `-` and `_`.
    density
        `density(t, *theta)`: g(t | θ) for an array t. It integrates to 1 over t > 0.
    priors
        Each parameter's default prior, such as `"normal(0,4)"`, in the order of θ.
    scaling
        For each parameter that has the unit of brightness, whether it goes as t (`"linear"`),
        1/t (`"inverse"`) or ln t (`"log"`). Its default prior is then for brightness over the
        prior scale, and it can be converted to Jy.
    breaks
        Parameters that give the brightness of a jump or kink in the density. Naming them makes
        the integrals faster.
    ordered
        Two parameters of which the first is the smaller. A fit leaves out all other values.
    labels
        Parameter names for figures, which may hold Matplotlib's mathematics.

    Attributes
    ----------
    parameters
        The parameters' names, in the order of θ. Each argument is also kept, under its own name.

    Raises
    ------
    InputError
        For a name that cannot be used, or a prior that cannot be read. A fit raises it if the
        density fails, is negative or does not integrate to 1.
    """

    def __init__(
        self,
        name: str,
        density: Callable[..., ArrayLike],
        priors: Mapping[str, str | float | Prior],
        *,
        scaling: Mapping[str, Scaling] | None = None,
        breaks: Sequence[str] = (),
        ordered: tuple[str, str] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        self.name = name
        self.priors = {parameter: parse_prior(spec) for parameter, spec in priors.items()}
        self.parameters = tuple(self.priors)
        self.scaling = dict(scaling or {})
        self.breaks = tuple(breaks)
        self.ordered = ordered
        self.labels = dict(labels or {})
        self._check_names()
        if not isinstance(density, Density):
            positions = [self.parameters.index(parameter) for parameter in breaks]
            density = PythonDensity(name, density, len(self.parameters), positions)
        self.density: Density = density
        # For a model from a file: runs the file again, and returns the model.
        self.reload: Callable[[], Model] | None = None

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        # A file's functions cannot be pickled, so another process runs the file itself.
        if self.reload is None:
            return super().__reduce_ex__(protocol)
        return _reloaded, (self.reload, self.priors)

    @property
    def is_smooth(self) -> bool:
        """Whether the density is known to have one peak and no break."""
        return not (self.breaks or self.ordered or isinstance(self.density, PythonDensity))

    def __repr__(self) -> str:
        return f"Model({self.name!r}, parameters={self.parameters})"

    def with_priors(self, priors: Mapping[str, Prior]) -> "Model":
        """A copy with these priors in place of its own. New names become further parameters."""
        other = object.__new__(Model)
        vars(other).update(vars(self), priors={**self.priors, **priors})
        other.parameters = tuple(other.priors)
        return other

    def _check_names(self) -> None:
        if not re.fullmatch(r"[A-Za-z][\w-]*", self.name) or self.name == "all":
            raise InputError(f"{self.name!r} cannot name a model. Use letters, digits, - and _.")
        if not self.parameters or len(self.breaks) >= MAX_LANDMARKS:
            raise InputError(
                f"Model {self.name!r} needs at least one parameter, and at most "
                f"{MAX_LANDMARKS - 1} breaks."
            )
        for parameter in self.parameters:
            if parameter in RESERVED_NAMES or not parameter.isidentifier():
                raise InputError(
                    f"Model {self.name!r} cannot have a parameter called {parameter!r}. Use an "
                    f"identifier other than {', '.join(RESERVED_NAMES)}."
                )
        for parameter in (*self.scaling, *self.breaks, *(self.ordered or ())):
            if parameter not in self.priors:
                raise InputError(f"Model {self.name!r} has no prior for {parameter!r}. Add one.")
        if not set(self.scaling.values()) <= {"linear", "inverse", "log"}:
            raise InputError(f"Model {self.name!r}: a scaling is 'linear', 'inverse' or 'log'.")

    def theta(self, values: Mapping[str, float] | Sequence[float] | Floats) -> Floats:
        """The parameter vector for values given by name or in order."""
        named = isinstance(values, Mapping)
        if len(values) != len(self.parameters) or (named and set(values) != set(self.parameters)):
            raise InputError(
                f"Model {self.name!r} takes {', '.join(self.parameters)}, but was given "
                f"{', '.join(map(str, values)) or 'nothing'}. Give a value for each."
            )
        if isinstance(values, Mapping):
            values = [values[parameter] for parameter in self.parameters]
        return np.array(values, dtype=float)

    def landmarks(self, theta: ArrayLike) -> Floats:
        """Rows (ln t, width in ln t) for the density's peaks, and for its breaks with a width of 0.

        Raises `InputError` if the model is not defined at θ.
        """
        _, marks = self.density.per_log_brightness(_SCAN, theta)
        if marks is None:
            values = dict(zip(self.parameters, np.asarray(theta).tolist(), strict=True))
            raise InputError(f"Model {self.name!r} is not defined for {values}. Check the values.")
        return marks

    def cumulative(self, theta: ArrayLike) -> tuple[Floats, Floats]:
        """u = ln t on a fine grid, and the probability below each point, good to about 1e-5."""
        marks = self.landmarks(theta)
        # Cells grow with the distance from each landmark, which suits peaks and power laws alike.
        offsets = np.sinh(np.linspace(-9, 9, 3001))
        edges = np.unique([centre + (width or 0.2) * offsets for centre, width in marks] or _SCAN)
        log_values, _ = self.density.per_log_brightness((edges[1:] + edges[:-1]) / 2, theta)
        masses = np.nan_to_num(np.exp(log_values)) * np.diff(edges)
        return edges, np.concatenate(([0.0], np.cumsum(masses)))

    def check_normalised(self, theta: ArrayLike) -> None:
        """Raise `InputError` unless a user's density integrates to 1 at θ."""
        if isinstance(self.density, PythonDensity):
            total = self.cumulative(theta)[1][-1]
            if not abs(total - 1) < 0.01:
                raise InputError(
                    f"The density of model {self.name!r} is not normalised: it integrates to "
                    f"{total:.4g} over brightness > 0 at parameters {np.asarray(theta).tolist()}. "
                    "Divide it by its integral."
                )


def like_the_lower(model: Model, upper: ArrayLike) -> Floats:
    """The second of the `ordered` parameters, as its logarithm if only the first is one."""
    first, second = (model.scaling.get(name) for name in model.ordered or ())
    with np.errstate(all="ignore"):
        return np.asarray(np.log(upper) if first == "log" != second else upper)


def _reloaded(reload: Callable[[], Model], priors: Mapping[str, Prior]) -> Model:
    """A model from a file as it was pickled, with any parameters that were added to it."""
    return reload().with_priors(priors)
