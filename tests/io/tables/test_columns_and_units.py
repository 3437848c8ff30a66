"""The column that is fitted and its unit are right, or the table is refused."""

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from lunfit_hpc.core import units
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.inputs import read_curve, read_injections
from lunfit_hpc.io.tables.pulses import read_pulses
from tests.helpers import codes

VALUES = [3.5, 4.5, 12.25]


def table_of(*names):
    """The first column holds VALUES and the others do not. They stand in reverse order."""
    return {name: np.add(VALUES, n) for n, name in reversed(list(enumerate(names)))}


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("S_peak_mJy", u.mJy), ("mJy_peak", u.mJy), ("Speak/mJy", u.mJy), ("flux in mJy", u.mJy),
        ("FluxmJy", u.mJy), ("PeakJy", u.Jy), ("FLUX_MJY", u.mJy), ("S1400mJy", u.mJy),
        ("fluence_jyms", u.Jy * u.ms), ("fluence_mjy_ms", u.mJy * u.ms), ("F [Jy.ms]", u.Jy * u.ms),
        ("F (Jy·ms)", u.Jy * u.ms), ("F (Jy-ms)", u.Jy * u.ms), ("F (MJy ms)", u.MJy * u.ms),
        ("Fluence (Jy µs)", u.Jy * u.us), ("E_pulse (uJy s)", u.uJy * u.s),
        ("fluence_jy_ms_1400", u.Jy * u.ms), ("Flux (1.4 GHz) (mJy)", u.mJy),
        ("Flux (peak, millijansky)", u.mJy), ("S (mJy/beam)", u.mJy), ("flux_jy_sum", u.Jy),
        (r"$S_{1400}$ ($\mu$Jy)", u.uJy), (r"$\mathcal{F}$ [$\mathrm{Jy\,ms}$]", u.Jy * u.ms),
        ("E (10^37 erg)", 1e37 * u.erg), (r"Energy ($\times10^{37}$ erg)", 1e37 * u.erg),
        ("E (10³⁷ erg)", 1e37 * u.erg), ("E (1037 erg)", 1e37 * u.erg),
        ("E_1e37_erg", 1e37 * u.erg),
        ("E/10^37 (erg)", 1e37 * u.erg), ("E (10+30J)", 1e30 * u.J), ("S (0.1 mJy)", 0.1 * u.mJy),
        ("energy_iso_erg_per_hz", u.erg / u.Hz), ("L (erg s$^{-1}$ Hz$^{-1}$)", u.erg / u.s / u.Hz),
        ("Fluence (10^-8 erg cm-2)", 1e-8 * u.erg / u.cm**2), ("L (mJy kpc^2)", u.mJy * u.kpc**2),
        ("T_peak (mK)", u.mK), ("fluence_m_jy_ms", u.mJy * u.ms), ("F (M Jy Ms)", u.mJy * u.ms),
    ],
)  # fmt: skip
def test_a_unit_is_honoured_wherever_it_stands(name, unit):
    table, base = table_of(name, "mjd", "DM (pc cm-3)", "Width (ms)"), (1 * unit).si
    assert read_pulses(table).brightness.tolist() == VALUES
    converted = read_pulses(table, unit=base.unit)
    np.testing.assert_allclose(converted.brightness, np.multiply(VALUES, base.value), rtol=1e-12)


@given(
    prefix=st.sampled_from(["", "m", "u", "k"]),
    time=st.sampled_from(["", "s", "ms", "us"]),
    joint=st.sampled_from(["", " ", "_", ".", "*"]),
    form=st.sampled_from(["S ({})", "fluence_{}", "{}_peak", "F [{}]", "peak flux / {}", "S_{}_1"]),
    case=st.sampled_from([str, str.lower, str.upper]),
)
def test_any_spelling_of_a_unit_converts_as_astropy_does(prefix, time, joint, form, case):
    name = case(form.format(f"{prefix}Jy{joint * bool(time)}{time}"))
    wanted = "mJy ms" if time else "mJy"
    factor = u.Unit(f"{prefix}Jy {time}".strip()).to(wanted)
    found = read_pulses({name: VALUES}, unit=wanted).brightness
    np.testing.assert_allclose(found, np.multiply(VALUES, factor), rtol=1e-12)


@given(st.integers(1, 10**6), st.integers(-6, 3), st.sampled_from([-6, -3, 3, 6]))
def test_a_pulse_at_the_threshold_stays_there_when_converted(digits, power, shift):
    converted = units.rescaled(np.array([float(f"{digits}e{power}")]), float(f"1e{shift}"))
    assert converted[0] == float(f"{digits}e{power + shift}")


@pytest.mark.parametrize(
    "other",
    [
        "use_fluence", "fluence_flag", "is_flux_ok", "fluence_err", "FluenceErr", "e_S (Jy ms)",
        "E_S (Jy ms)", "l_S", "f_S (Jy ms)", "S_err (Jy ms)", "dS (Jy ms)", "sigma_S (Jy ms)",
        r"$\sigma_S$ (Jy ms)", r"$\Delta S$ (Jy ms)", "Fluence (error)", "fluence_lo", "sefd_jy",
        "fluence_limit", "rms (mJy)", "snr_err", "fluence_e", "log_fluence", "flux_unc_jy",
    ],
)  # fmt: skip
def test_a_flag_or_an_error_is_not_a_brightness(other):
    pulses = read_pulses(table_of("S (Jy ms)", other))
    assert (pulses.column, pulses.brightness.tolist(), pulses.warnings) == ("S (Jy ms)", VALUES, ())


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (table_of("fluence_err"), "seems to be an error"),
        ({"use_fluence": [1, 1, 0], "n": VALUES}, "seems to be a flag"),
        ({"S": VALUES, "fluence_measured": [1, 0, 1]}, "seems to be a flag"),
        (table_of("F (Jy ms)", "S (Jy)"), "may be any of"),
        (table_of("logE (erg)"), "logarithms.*--unit 'erg'"),
    ],
)
def test_a_table_without_one_clear_brightness_is_refused(table, cause):
    with pytest.raises(InputError, match=cause):
        read_pulses(table)


@pytest.mark.parametrize(
    ("names", "unit"),
    [
        (["detection sigma"], "S/N"), (["good_snr"], "S/N"), (["snr_high", "mjd"], "S/N"),
        (["snr (K band)", "mjd"], "S/N"), (["Fluence ± error (Jy ms)", "mjd"], "Jy ms"),
        (["Flux (1.4 GHz)", "mjd"], "flux"), (["Energy (E/<E>)", "mjd"], "E/<E>"),
        (["catalog_flux", "mjd"], "flux"), (["Amplitude (counts)", "mjd"], "counts"),
    ],
)  # fmt: skip
def test_a_word_that_only_looks_like_a_mark_does_not_hide_the_brightness(names, unit):
    pulses = read_pulses(table_of(*names))
    assert (pulses.brightness.tolist(), pulses.unit) == (VALUES, unit)


@pytest.mark.parametrize("column", ["e_Fluence", "mjd", "use"])
def test_a_chosen_column_that_is_no_brightness_gets_a_warning(column):
    pulses = read_pulses(table_of("Fluence", "e_Fluence", "mjd", "use"), column)
    assert codes(pulses) == ["not_a_brightness"]


@pytest.mark.parametrize(
    ("unit", "column"),
    [(None, "snr"), ("S/N", "snr"), ("Jy ms", "fluence"), ("fluence", "fluence"), ("Jy", "S_mJy")],
)
def test_the_unit_chooses_among_the_columns(unit, column):
    assert read_pulses(table_of("snr", "fluence", "S_mJy", "E (erg)"), unit=unit).column == column


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("snr", "Jy"),
        ("snr", "fluence"),
        ("S_mJy", "S/N"),
        ("S_mJy", "Jy ms"),
        ("F (Jy ms)", "Crabs"),
    ],
)
def test_a_unit_that_contradicts_the_column_is_refused(name, unit):
    with pytest.raises(InputError, match="cannot be converted"):
        read_pulses(table_of(name, "mjd"), name, unit)


@pytest.mark.parametrize(
    ("name", "unit"),
    [("amplitude", "Jy"), ("fluence", "Jy ms"), ("flux", "S/N"), ("snr", "peak S/N")],
)
def test_a_column_that_states_no_other_unit_takes_the_one_given(name, unit):
    pulses = read_pulses(table_of(name, "mjd"), unit=unit)
    assert (pulses.brightness.tolist(), pulses.unit) == (VALUES, unit)


@pytest.mark.parametrize("name", ["logE (erg)", "log10(E/erg)", "log_energy", "E (dex(erg))"])
def test_logarithms_are_converted_once_the_unit_is_given(name):
    pulses = read_pulses({name: [37.0, 38.5]}, unit="erg")
    np.testing.assert_allclose(pulses.brightness, [1e37, 10**38.5])


def test_injections_and_curves_are_converted_too():
    table = {
        "injected_snr": [7, 8], "injected_fluence_mjy_ms": [500, 2000],
        "measured (Jy s)": [0.0004, 0.0021], "detected": [0, 1],
    }  # fmt: skip
    injections = read_injections(table, unit="Jy ms")
    assert (injections.injected.tolist(), injections.measured.tolist()) == ([0.5, 2], [0.4, 2.1])
    curve = {"Fluence (mJy ms)": [100, 300], "probability": [0, 1]}
    assert read_curve(curve, unit="Jy ms").brightness.tolist() == [0.1, 0.3]
    with pytest.raises(InputError, match="cannot be converted"):
        read_curve(curve, unit="Jy")


@pytest.mark.parametrize("file_format", ["ascii.mrt", "votable", "fits", "ascii.ecsv"])
def test_a_catalogue_of_the_cds_or_aas(tmp_path, file_format):
    table = Table({"TOA": [59000.25, 59000.5] * u.d, "l_F": ["", ">"]})
    table["F"], table["e_F"] = [30.5, 40] * u.uJy * u.s, [1, 2] * u.uJy * u.s
    table.write(path := tmp_path / "table", format=file_format)
    pulses = read_pulses(path, unit="mJy ms")
    assert (pulses.brightness.tolist(), pulses.mjd.tolist()) == ([30.5, 40], [59000.25, 59000.5])
    [notice] = pulses.warnings
    advice = notice.message.rpartition("--where ")[2].strip("'.")
    assert (notice.code, len(read_pulses(path, where=advice).brightness)) == ("limits_as_values", 1)


@pytest.mark.parametrize("separator", ["\t", ";", "|"])
def test_a_download_from_vizier(saved, separator):
    text = (
        "#RESOURCE=yCat\n#Column\tFlu\t(F6.2)\tFluence\t[ucd=phot.fluence]\n\n"
        'recno,RAJ2000,DM,l_Flu,Flu,e_Flu,SB\n ,"h:m:s",pc/cm3, ,mJy.s,mJy.s,mag/arcsec2\n'
        "--------,--------,-----,-,------,-----,--\n"
        "       1,05 08 03,413.1, ,  3.50, 0.10,1\n       2,05 08 03,412.0, ,  4.50, 0.20,2\n"
    )
    pulses = read_pulses(saved(text.replace(",", separator)), unit="Jy ms")
    assert pulses.brightness.tolist() == [3.5, 4.5]


@pytest.mark.parametrize(
    ("table", "mjd"),
    [
        ({"mjd_start": [59000.1], "mjd_err": [0.1], "toa_mjd_bary": [59000.25]}, [59000.25]),
        ({"MJD_day": [59000], "TOA (d)": [59000.25]}, [59000.25]),
        ({"BJD": [2459000.75]}, [59000.25]),
        ({"time_s": [59000.25]}, None),
        ({"toa": [12.5]}, None),
    ],
)
def test_arrival_times_are_found_under_their_usual_names(table, mjd):
    found = read_pulses(table | {"snr": [5]}).mjd
    assert (None if found is None else found.tolist()) == mjd


@pytest.mark.parametrize(
    "heading",
    [
        "# id Fluence\n# - (mJy ms)\n",
        "# id Fluence\n# [-] [mJy.ms]\n",
        "id Fluence\n# (d) (mJy ms)\n",
        "id Fluence\n- (mJy ms)\n",
        "id Fluence(x10^-3)\n",
    ],
)
def test_a_unit_below_the_name_or_a_bare_power_of_ten_is_honoured(saved, heading):
    pulses = read_pulses(saved(heading + "1 3500\n2 4500\n"), unit="Jy ms")
    assert pulses.brightness.tolist() == [3.5, 4.5]


@pytest.mark.parametrize("other", ["flux_freq_mhz", "fluence_width_ms", "Lin. pol. flux (Jy)"])
def test_a_column_that_only_mentions_the_brightness_is_passed_over(other):
    assert read_pulses({other: [7.0, 8.0], "I (Jy)": [2.0, 3.0]}).column == "I (Jy)"
