"""From injections to a selection function: choose the method, fit it, and check the fit.

`auto` starts with a method of the paper, which is exact and quick where its assumptions hold. If
that does not reproduce the injections, the empirical method takes its place.
"""

from dataclasses import replace

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import Injections
from lunfit_hpc.selection.checks import Misfit
from lunfit_hpc.selection.empirical import EmpiricalEstimator, can_be_modelled
from lunfit_hpc.selection.equations import AnySelection, SelectionFunction, with_warnings
from lunfit_hpc.selection.paper import PaperEstimator

Estimator = PaperEstimator | EmpiricalEstimator


def fitted(injections: Injections, method: str, calibrate: bool, noise: float | None) -> Estimator:
    """Fit one method. Here `auto` is the direct method if possible, and else the forward one."""
    if method not in ("auto", "direct", "forward", "empirical"):
        raise InputError(f"Unknown method {method!r}. Choose auto, direct, forward or empirical.")
    _check_injections(injections)
    if method == "empirical":
        return EmpiricalEstimator(injections, calibrate, noise)
    return PaperEstimator(injections, method, calibrate, noise)


def estimate(
    injections: Injections, method: str, calibrate: bool, noise: float | None, cut: float | None
) -> tuple[SelectionFunction, Estimator]:
    """The selection with all its warnings, and the fits that its replicas start from."""
    estimator = fitted(injections, method, calibrate, noise)
    selection = estimator.estimate(cut)
    misfit = estimator.misfit(selection)
    # A user who gives σ_d has chosen the paper's model of the noise.
    if method == "auto" and noise is None and can_be_modelled(injections):
        # Injections under the cut test the same assumptions, and may be most of the evidence.
        uncut = replace(selection, cut=selection.curve.start)
        biased = any(notice.code == "biased_measurement" for notice in selection.warnings)
        if (
            biased
            or misfit.significant
            or (uncut.cut < selection.cut and estimator.misfit(uncut).significant)
        ):
            return estimate(injections, "empirical", calibrate, noise, cut)
    if misfit.significant:
        warning = misfit_warning(selection, misfit, _remedy(selection))
        selection = with_warnings(selection, warning)
    return selection, estimator


def resampled_replicas(selection: AnySelection, estimator: Estimator | None) -> list[AnySelection]:
    """The estimate from each half of the selection's injections, starting from its own fits."""
    injections = selection.injections
    assert injections is not None
    noise = selection.noise if selection.noise_source == "given" else None
    # A selection that was loaded or altered has no fits of its own.
    if not estimator or estimator.injections is not injections or estimator.given_noise != noise:
        estimator = fitted(injections, selection.method, bool(selection.calibration), noise)
    return estimator.replicas(selection)


def misfit_warning(selection: SelectionFunction, misfit: Misfit, remedy: str) -> Notice:
    """`poor_selection_fit`: the selection does not reproduce its own injections."""
    return Notice(
        "poor_selection_fit",
        f"The {selection.method} method does not reproduce the injections: {misfit.description}. "
        f"N may be biased. {remedy}",
    )


def _remedy(selection: SelectionFunction) -> str:
    assert selection.injections is not None
    if not selection.is_gaussian:
        return (
            "Look at the selection's figure. If the injections mix observations of different "
            "sensitivity, fit those as --groups; if the fault lies near the cut, raise --cut."
        )
    if can_be_modelled(selection.injections):
        without = " without --noise" if selection.noise_source == "given" else ""
        return f"Use --method empirical{without}, which models what the injections show."
    return (
        "Check --noise: the turn-on cannot be sharper than σ_d. With the measured brightness of "
        "the recovered injections, --method empirical can model what they show."
    )


def _check_injections(injections: Injections) -> None:
    total, found = len(injections.injected), int(injections.detected.sum())
    if found in (0, total):
        which, remedy = ("None", "brighter") if found == 0 else ("All", "fainter")
        raise InputError(
            f"{which} of the {total} injections were recovered, so they do not show where the "
            f"selection turns on. Inject {remedy} pulses as well."
        )
    if np.ptp(injections.injected) == 0 or injections.injected.min() < 0:
        raise InputError(
            "The injected brightness must be 0 or above and take more than one value. Inject "
            "pulses from below the turn-on to well above it."
        )
