"""Whether a prior, and not the pulses, decides one of a model's numbers."""

import functools

import numpy as np

from lunfit_hpc.models.priors import Fixed, LogUniform, Uniform, parse_prior
from lunfit_hpc.results.intervals import LEVELS, Interval
from lunfit_hpc.results.records import ModelResult

_PRIOR_TAIL = 1e-3  # the share of a prior, at either end, in which a parameter is suspect
# A prior decides a parameter whose posterior keeps this share of its width. One that the pulses
# merely cut in half keeps 0.6.
_KEPT_WIDTH = 0.45
# The share of a bounded prior in which such a parameter is said to be at its edge.
_NEAR_THE_EDGE = 0.3
_WIDEST_RATIO = 3.0  # of the ends of N's 68 % interval; a wider one is no measurement
# N follows a parameter if their ranks correlate this well, and N's 95 % interval is this wide.
_CORRELATION, _NOTICEABLE_RATIO = 0.6, 1.25
_ENDS = np.array([LEVELS["lower"], LEVELS["upper"]])


def doubtful_parameters(model: ModelResult) -> tuple[list[str], list[str]]:
    """The parameters that sit at the edge of their prior, and those others that it decides."""
    doubts = {name: _doubts(text, model.interval(name)) for name, text in model.priors.items()}
    at_edge = [name for name, (is_at_edge, _) in doubts.items() if is_at_edge]
    return at_edge, [name for name, (_, kept) in doubts.items() if kept and name not in at_edge]


@functools.lru_cache(maxsize=128)  # the estimate, the warnings and the verdict all ask
def _doubts(prior_text: str, found: Interval) -> tuple[bool, bool]:
    """Whether a parameter is at its prior's edge, and whether it has kept its prior's width."""
    prior = parse_prior(prior_text)
    if isinstance(prior, Fixed):
        return False, False
    ends = prior.to_free(np.append([found.lower, found.upper], prior.ppf(_ENDS)))
    kept = bool(abs(ends[1] - ends[0]) > _KEPT_WIDTH * abs(ends[3] - ends[2]))
    low, middle, high = prior.cdf(np.array([found.lower, found.median, found.upper]))
    piled = isinstance(prior, Uniform | LogUniform) and min(high, 1 - low) < _NEAR_THE_EDGE
    return bool(kept and piled) or not _PRIOR_TAIL < middle < 1 - _PRIOR_TAIL, kept


def prior_decides_n(model: ModelResult) -> bool:
    """Whether N is very uncertain, moves with the prior on N, or follows a parameter's prior."""
    count = model.interval("N")
    if count.upper > _WIDEST_RATIO * count.lower:
        return True
    if model.log_uniform:
        # The comparison is made with the selection held fixed.
        fixed = model.selection_error.fixed.N if model.selection_error else count
        if abs(model.log_uniform.N.median - fixed.median) > max((fixed.upper - fixed.lower) / 2, 1):
            return True
    return count.upper95 > _NOTICEABLE_RATIO * count.lower95 + 1 and any(
        abs(np.corrcoef(_ranks(model.samples[name]), _ranks(model.samples["N"]))[0, 1])
        > _CORRELATION
        for name in doubtful_parameters(model)[1]
    )


def _ranks(samples: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(samples))
