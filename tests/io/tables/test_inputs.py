"""Which columns hold pulses, injections and curves, and in what unit."""

import numpy as np
import pytest

from lunfit_hpc.core import parsing
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.io.tables.inputs import read_curve, read_injections
from lunfit_hpc.io.tables.logs import read_schedule
from lunfit_hpc.io.tables.pulses import read_pulses
from lunfit_hpc.io.telescope.candidates import read_candidates


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("search_snr,snr", "S/N"),
        ("fluence,S/N", "S/N"),
        ("time,Peak SNR", "S/N"),
        ("e_Fluence,Fluence (Jy ms)", "Jy ms"),
        ("fluence_err,fluence", "fluence"),
        ("mjd,peak_flux_mjy", "mJy"),
        ("mjd,Energy [erg]", "erg"),
        (",S1400 (mJy)", "mJy"),
    ],
)
def test_the_brightness_and_its_unit_are_found_by_name(saved, header, unit):
    path = saved(f"{header}\n0,3.5\n1,4.5\n")
    pulses = read_pulses(path)
    assert (pulses.brightness.tolist(), pulses.unit) == ([3.5, 4.5], unit)
    assert read_pulses(path, unit=unit).brightness.tolist() == [3.5, 4.5]


def test_a_remark_is_not_a_unit(saved):
    assert read_pulses(saved("# a flux-limited sample of pulses\n3.5\n")).unit == "S/N"


def test_widths_and_groups_are_read_only_when_asked_for(saved):
    path = saved("snr,Width (s),group,MJD\n3.5,0.002,a,59000\n4.5,0.004,b,59001\n")
    pulses = read_pulses(path, with_width=True, with_groups=True)
    assert pulses.width_ms.tolist() == [2, 4]
    assert (pulses.group.tolist(), pulses.mjd.tolist()) == (["a", "b"], [59000, 59001])
    path = saved("snr,width,mjd\n3.5,--,*\n")
    assert read_pulses(path).width_ms is None
    with pytest.raises(InputError, match="no column width_ms"):
        read_pulses(path, with_width=True)


@pytest.mark.parametrize(
    ("text", "widths"),
    [
        ("snr,Width (s)\n3,0.002\n4,0.004\n", [2, 4]),
        ("snr\n3\n4\n", None),
        ("snr,width\n3,2\n4,4\n", None),
        ("snr,width_ms\n3,2\n4,\n", None),
        ("snr,width_ms\n3,2\n4,wide\n", None),
        ("snr,width_ms,Width (ms)\n3,2,2\n4,4,4\n", None),
    ],
    ids=["usable", "absent", "no unit", "blank", "text", "twice"],
)
def test_optional_widths_are_read_where_usable_and_are_never_an_error(saved, text, widths):
    pulses = read_pulses(saved(text), with_width=None)
    assert pulses.brightness.tolist() == [3, 4]
    assert (None if pulses.width_ms is None else pulses.width_ms.tolist()) == widths


def test_observations_are_counted(saved):
    assert read_pulses(saved("snr,observation\n3,a\n4,b\n5,a\n")).n_observations == 2
    assert read_pulses(saved("snr,observation\n")).n_observations == 1


@pytest.mark.parametrize(
    "text",
    [
        "injected_snr,detected,measured_snr\n2.5,0,\n4,1,4.25\n",
        "Detected;Measured S/N;Injected S/N\nNo;--;2,5\nYES;4,25;4\n",
        "Injected SNR Detected Measured SNR\n2.5 False nan\n4 TRUE 4.25\n",
        "# snr_injected found snr_measured\n2.5e0 0.000e+00 *\n4e0 1.000e+00 4.25\n",
        "2.5,0,\n4,1,4.25\n",
        "2.5,,0\n4,4.25,1\n",
    ],
)
def test_injections(saved, text):
    injections = read_injections(saved(text))
    assert (injections.injected.tolist(), injections.detected.tolist()) == ([2.5, 4], [False, True])
    np.testing.assert_array_equal(injections.measured, [np.nan, 4.25])


@pytest.mark.parametrize("header", ["injected_snr,n_injected,n_detected\n", ""])
def test_counts_become_one_entry_each(saved, header):
    injections = read_injections(saved(header + "2,3,1\n3,0,0\n4,2,2\n"))
    assert injections.injected.tolist() == [2, 2, 2, 4, 4]
    assert injections.detected.tolist() == [True, False, False, True, True]


def test_noise_is_shared_by_equal_observation_and_time(saved):
    rows = "a,1.0\na,1.00\nb,1.0\na,2.0\na,\na,\n".replace("\n", ",5,1\n")
    ids = read_injections(saved("observation,time,injected_snr,detected\n" + rows)).noise_id
    assert ids[0] == ids[1] and len(set(ids)) == 5


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("injected_snr,detected\n2,0\n3,maybe\n", ":3: .*yes or no"),
        ("injected_snr,detected\n2,0\n3,\n", ":3: .*yes or no"),
        ("injected_snr,detected\n-2,0\n", ":2: .*negative"),
        ("injected_snr,n_injected,n_detected\n2,5,6\n", ":2: .*exceeds"),
        ("injected_snr,n_injected,n_detected\n2,5,0.4\n", ":2: .*not a count"),
        ("injected_snr,detected\n", "no injections"),
        ("injected_snr,time\n2,5\n", "no column detected"),
        ("1.5,2.5,3.5,0\n", "no header"),
    ],
)
def test_bad_injections(saved, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read_injections(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "snr,probability\n1.5,0\n2.5,0.5\n4,1\n",
        "1.5 0\n2.5 0.5\n4 1\n",
        ",x,y\n0,4,1\n1,2.5,0.5\n2,1.5,0\n",
        "recovered,S/N\n0,1.5\n0.5,2.5\n1,4\n",
        "Completeness (%);S/N;error\n0;1,5;1\n50;2,5;1\n100;4;1\n",
    ],
)
def test_curves(saved, text):
    brightness, probability, *_ = read_curve(saved(text))
    assert (brightness.tolist(), probability.tolist()) == ([1.5, 2.5, 4], [0, 0.5, 1])


def test_bad_curves(saved):
    with pytest.raises(InputError, match=r":3: .*from 0 to 1"):
        read_curve(saved("snr,probability\n1.5,0\n2.5,50\n"))
    for text in ("injected_snr,detected,time\n1,0,5\n2,1,6\n", "injected_snr,detected\n1,0\n2,1\n"):
        with pytest.raises(InputError, match="--injections"):
            read_curve(saved(text))


def test_real_tables(shared):
    injections = read_injections(shared / "data/chime/injections.csv")
    assert (injections.detected.sum(), len(set(injections.noise_id))) == (1560, 30)
    bursts = read_pulses(shared / "data/frb/frb121102_fast.csv")
    assert (len(bursts.brightness), bursts.brightness[0], bursts.unit) == (1652, 0.0787, "fluence")


@pytest.mark.parametrize(
    ("unit", "seconds"),
    [
        ("µs", 1e-6),
        ("us", 1e-6),
        ("ms", 1e-3),
        ("sec", 1),
        ("ks", 1e3),
        ("min", 60),
        ("Hours", 3600),
    ],
)
def test_a_unit_of_time_means_the_same_in_every_table_and_flag(saved, unit, seconds):
    path = saved(f"snr,time ({unit}),width ({unit})\n7,3,3\n")
    log = read_table({"start_mjd": [60000.5], f"duration ({unit})": [3]})
    found = [
        parsing.duration(f"3 {unit}"),
        read_pulses(path, with_width=True).width_ms[0] / 1000,
        read_candidates(path).time[0],
        read_schedule(log).seconds[0],
    ]
    assert found == pytest.approx([3 * seconds] * 4)
