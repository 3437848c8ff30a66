"""SIGPROC filterbanks (.fil) and dedispersed series (.tim)."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.telescope.binary import BinaryFile
from lunfit_hpc.io.telescope.observation import Observation, is_a_band
from lunfit_hpc.io.telescope.packed import PackedFile, size_warning
from lunfit_hpc.io.telescope.pointing import position_from_sigproc, telescope_name
from lunfit_hpc.io.telescope.samples import SampleFormat, settle_sign, spread_over
from lunfit_hpc.io.telescope.scaled import ScaledFile, StoredSpectra
from lunfit_hpc.io.telescope.sigproc_header import SigprocHeader, read_header
from lunfit_kernels.arrays import Floats

_SERIES = 2  # its data_type
_DATA_TYPES = (0, 1, _SERIES, 6)  # 0 is left by converters, and 6 is dedispersed sub-bands
_MOST_VALUES = 1 << 22  # in one spectrum
# Samples from which the sign and the IFs are judged, and more if the header leaves the sign open.
_SAMPLED, _SAMPLED_FOR_SIGN = 1 << 16, 1 << 21


@dataclass(frozen=True, eq=False, kw_only=True)
class ConvertedFilterbank(ScaledFile):
    """A file that the kernels cannot take as it is: several IFs, or the other byte order."""

    offset: int
    n_summed: int

    def _stored(self, first: int, last: int) -> Iterator[StoredSpectra]:
        scales = np.ones((self.n_summed, self.n_channels), dtype=np.float32)
        bit = 8 * self.offset + first * self._stored_bits
        yield StoredSpectra(first, last - first, bit, scales, np.zeros_like(scales[0]))


def open_sigproc(name: str) -> Observation:
    """Read and check the header, and look at a few spectra for what it leaves open."""
    header = read_header(name)
    values, layout = header.values, _Layout.of(name, header)
    n_spectra, notices = layout.count_spectra()
    notices += [
        Notice("unknown_header_key", f"{name}: the header key {key!r} is unknown, and was skipped.")
        for key in header.unknown_keys
    ]
    stored_as, about_sign = layout.sample_format(n_spectra)
    n_summed, about_ifs = layout.summed_ifs(stored_as, n_spectra)
    shared: dict[str, Any] = {
        "name": name,
        "frequencies": _frequencies(name, values, layout.n_channels),
        "sample_time": _required(name, values, "tsamp"),
        "n_spectra": n_spectra,
        "mjd": values.get("tstart", 0.0),
        "barycentred": bool(values.get("barycentric") or values.get("pulsarcentric")),
        "source": values.get("source_name", ""),
        "position": position_from_sigproc(values.get("src_raj", 0), values.get("src_dej", 0)),
        "telescope": telescope_name(values.get("telescope_id", 0)),
        "beam": str(values.get("ibeam", "")),
        "dm": values.get("refdm") if layout.n_channels == 1 else None,
        "warnings": (*notices, *about_sign, *about_ifs),
        "offset": header.size,
    }
    swapped = header.big_endian and layout.nbits > 8
    if layout.n_ifs == 1 and not swapped and layout.spectrum_bits % 8 == 0:
        return PackedFile(**shared, nbits=layout.nbits, signed=stored_as.signed)
    return ConvertedFilterbank(
        **shared,
        file=BinaryFile(name),
        stored_as=stored_as,
        n_polarisations=layout.n_ifs,
        n_summed=n_summed,
    )


def _required(name: str, values: dict[str, Any], key: str) -> Any:
    if key not in values:
        raise InputError(f"{name}: the header lacks {key}. Fix the header.")
    return values[key]


def _frequencies(name: str, values: dict[str, Any], n_channels: int) -> Floats:
    if n_channels == 1:
        return np.ones(1)
    if "fchannel" in values:
        frequencies, given = np.array(values["fchannel"]), "the entries after FREQUENCY_START"
    else:
        first, step = (_required(name, values, key) for key in ("fch1", "foff"))
        with np.errstate(all="ignore"):
            frequencies = first + step * np.arange(n_channels)
        given = f"fch1 = {first:g} and foff = {step:g}"
    if len(frequencies) != n_channels or not is_a_band(frequencies):
        raise InputError(
            f"{name}: {given} do not give {n_channels} distinct positive frequencies in order. "
            "Fix the header."
        )
    return frequencies


@dataclass(frozen=True)
class _Layout:
    """The samples of a file, which are stored by time, then IF, then channel."""

    name: str
    header: SigprocHeader
    nbits: int
    n_ifs: int
    n_channels: int

    @classmethod
    def of(cls, name: str, header: SigprocHeader) -> "_Layout":
        values = header.values
        if (kind := values.get("data_type", 1)) not in _DATA_TYPES:
            raise InputError(f"{name}: has data_type {kind}, not a filterbank or series.")
        n_channels = values.get("nchans", 1) if kind == _SERIES else None
        n_channels = _required(name, values, "nchans") if n_channels is None else n_channels
        nbits, n_ifs = _required(name, values, "nbits"), values.get("nifs") or 1
        if nbits not in (1, 2, 4, 8, 16, 32):
            raise InputError(
                f"{name}: has samples of {nbits} bits. Only 1, 2, 4, 8, 16 or 32 can be read."
            )
        if not 0 < n_channels * n_ifs <= _MOST_VALUES:
            raise InputError(f"{name}: has nchans {n_channels} and nifs {n_ifs}. Fix the header.")
        return cls(name, header, nbits, n_ifs, n_channels)

    @property
    def spectrum_bits(self) -> int:
        return self.n_ifs * self.n_channels * self.nbits

    def count_spectra(self) -> tuple[int, list[Notice]]:
        """The fewer of those on disk and those that the header promises, if it does."""
        bits = 8 * (Path(self.name).stat().st_size - self.header.size)
        on_disk, leftover = divmod(bits, self.spectrum_bits)
        if not on_disk:
            raise InputError(
                f"{self.name}: has a header but no data. It may be truncated; copy it again."
            )
        promised, causes = self.header.values.get("nsamples") or on_disk, []
        if promised != on_disk:
            causes.append(f"The header promises {promised} samples, and the file holds {on_disk}.")
        if leftover >= 8:
            causes.append(f"Its last {leftover // 8} bytes do not fill a spectrum.")
        return min(promised, on_disk), [size_warning(self.name, " ".join(causes))] if causes else []

    def sample_format(self, n_spectra: int) -> tuple[SampleFormat, list[Notice]]:
        """Writers disagree on the `signed` key: 1 is unsigned to SIGPROC, and signed to others.

        Unsigned is presumed then. Noise that crosses neither 0 nor the middle level is almost
        always a power under the middle, which only a bright pulse would take across it.
        """
        key = self.header.values.get("signed", 0) if self.nbits in (8, 16) else 0
        presumed = SampleFormat(self.nbits, self.nbits == 32, key < 0, self.header.big_endian)
        if self.nbits not in (8, 16):
            return presumed, []
        levels = self._sample(presumed, n_spectra, _SAMPLED_FOR_SIGN if key > 0 else _SAMPLED)
        return settle_sign(self.name, presumed, levels[:, 0], certain=key <= 0)

    def summed_ifs(self, stored_as: SampleFormat, n_spectra: int) -> tuple[int, list[Notice]]:
        """How many of the leading IFs add up to total intensity.

        Four are AA, BB and their cross terms, or else I, Q, U and V, and no key says which. The
        third lies near zero either way, so the second is BB if its level is nearer to the first's.
        """
        if self.n_ifs != 4:
            return self.n_ifs, []
        levels = self._sample(stored_as, n_spectra, 4 * _SAMPLED)
        with np.errstate(all="ignore"):
            first, second, third, _ = np.median(levels.mean(axis=0, dtype=float), axis=1)
            noise = np.median(levels[:, 0].std(axis=0, dtype=float))
        if abs(first - third) > noise:
            return 2 if (second - third) / (first - third) > 1 / 3 else 1, []
        message = (
            f"{self.name}: has 4 IFs at one level, which were taken for AA, BB and their cross "
            "terms, and the first two summed. If they are I, Q, U and V, that lowers the S/N: "
            "write a file of I alone."
        )
        return 2, [Notice("polarisations_assumed", message)]

    def _sample(self, stored_as: SampleFormat, n_spectra: int, size: int) -> np.ndarray:
        """About `size` samples from all over the file, by time, IF and channel."""
        file, width = BinaryFile(self.name), self.n_ifs * self.n_channels
        runs = [
            stored_as.read(file, 8 * self.header.size + first * self.spectrum_bits, length * width)
            for first, length in spread_over(n_spectra, max(size // width, 64))
        ]
        return np.concatenate(runs).reshape(-1, self.n_ifs, self.n_channels)
