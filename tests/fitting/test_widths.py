import numpy as np
import pytest

import lunfit_hpc as lf
from benchmarks import width_sources as sources
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.widths import with_width
from lunfit_hpc.models import get_model
from lunfit_hpc.selection.widths import by_width
from tests.helpers import codes

SETTINGS = {"obs_time": 1e4, "period": 1, "models": "lognormal"}


@pytest.fixture(scope="module")
def selection():
    return sources.selection(sources.WIDTHS, 100, np.random.default_rng(1))


def within_the_injected_range(snr, width):
    """A fit refuses a wider pulse, and about one in ten thousand is."""
    kept = width < max(sources.WIDTHS)
    return snr[kept], width[kept]


def test_the_width_error_is_measured_from_the_injections(selection):
    error = by_width(selection).error
    assert (error.coupling, error.floor**0.5, error.gain) == pytest.approx((-0.6, 0.04, 1), rel=0.1)


def test_the_detected_fraction_equals_a_simulation(selection):
    snr, width = within_the_injected_range(*sources.pulses(200_000, np.random.default_rng(2)))
    groups = Dataset.of(
        Pulses(snr[:500], width_ms=width[:500]), selection, fit_widths=True
    ).likelihoods
    model = with_width(get_model("lognormal"), groups)
    fraction = groups[0].integrate(model, np.array([list(sources.TRUTH.values())]))[1][0]
    assert fraction == pytest.approx((snr >= sources.CUT).sum() / 200_000, abs=0.01)


def test_lost_narrow_pulses_bias_only_the_plain_fit(selection, tmp_path):
    rng = np.random.default_rng(3)
    snr, width = within_the_injected_range(*sources.pulses(3000, rng))
    result = lf.fit(snr, selection, width_ms=width, fixed_selection=True, **SETTINGS)
    samples = result.models["lognormal"].samples
    for name, truth in (sources.TRUTH | {"N": 3000}).items():
        assert abs(samples[name].mean() - truth) < 4 * samples[name].std()
    assert {warning.code for warning in result.warnings} <= {"poor_fit"}  # 1 % get it by chance
    assert result.to_dict()["models"]["lognormal"]["fit_p_value"] > 0.001
    plain = lf.fit(snr, sources.selection([np.median(width)], 100, rng), **SETTINGS)
    assert plain.models["lognormal"].samples["N"].max() < 2800

    result.save(tmp_path / "result.h5")
    assert set(lf.load(tmp_path / "result.h5").figures()) == {
        "fit",
        "cumulative",
        "corner_lognormal",
        "selection",
    }


def test_widths_outside_the_injected_range_are_refused(selection, telescope):
    with pytest.raises(lf.InputError, match=r"outside the injected range of 0.5–32 ms.*90 ms"):
        lf.fit([5.0, 6.0], selection, width_ms=[4.0, 90.0], **SETTINGS)
    with pytest.raises(lf.InputError, match="two or more widths"):
        lf.fit([5.0], telescope, width_ms=[4.0], **SETTINGS)


def test_a_plain_fit_on_mixed_widths_is_warned(selection):
    result = lf.fit([5.0, 6.0], selection, fixed_selection=True, **SETTINGS)
    assert "variable_width" in codes(result)
