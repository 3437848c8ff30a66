"""Masks as other programs write them: lists of channels, kill files and rfifind's .mask."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.telescope.observation import Observation
from lunfit_hpc.io.text import read_bytes, read_text
from lunfit_kernels.arrays import Flags

_RFIFIND_HEADER_BYTES = 60  # six doubles and three integers
_ENTRY = re.compile(r"(\d{1,9})(?:\.0*)?(?:[:-](\d{1,9})(?::([1-9]\d{0,8}))?)?", re.ASCII)


@dataclass(frozen=True, eq=False)
class Mask:
    """The user's mask, with channels in the file's order."""

    channels: Flags  # masked throughout
    cells: Flags | None = None  # by interval and channel
    interval: int = 0  # spectra in one interval


def for_observation(pattern: str, observation_name: str) -> str:
    """`pattern` with `{stem}` replaced by the observation's file name less its suffix."""
    return pattern.replace("{stem}", Path(observation_name).stem)


def is_typed_list(text: str) -> bool:
    """Whether --mask was given the channels themselves, as in 0:9,512."""
    return bool(re.fullmatch(r"[\d,:\s-]+", text)) and not Path(text[:200]).is_file()


def read_mask(
    observation: Observation, patterns: Sequence[str], order: str | None = None
) -> tuple[Mask, list[Notice]]:
    """Combine the masks given with --mask and --mask-order. Also returns warnings about them."""
    channels, notices = np.zeros(observation.n_channels, dtype=bool), []
    timed: list[Mask] = []
    for pattern in patterns:
        name = for_observation(pattern, observation.name)
        if is_typed_list(name):
            name, text = "--mask", name
        elif _is_rfifind(content := read_bytes(name), name):
            timed.append(_rfifind(content, name, observation))
            channels |= timed[-1].channels
            continue
        else:
            text = read_text(name)
        listed, warnings = _channel_list(text, name, observation, order)
        channels |= listed
        notices += warnings
    if len(timed) > 1:
        raise InputError("--mask names more than one rfifind mask. Give one per observation.")
    return Mask(channels, *((timed[0].cells, timed[0].interval) if timed else ())), notices


def _descends(observation: Observation) -> bool:
    return bool(observation.frequencies[0] > observation.frequencies[-1])


def _channel_list(
    text: str, name: str, observation: Observation, order: str | None
) -> tuple[Flags, list[Notice]]:
    total = observation.n_channels
    body = [re.sub(r"\s*([:-])\s*", r"\1", line.partition("#")[0]) for line in text.split("\n")]
    words = [
        (f"{name}:{number}", word)
        for number, line in enumerate(body, 1)
        for word in re.findall(r"""[^\s,;"'\[\]]+""", line)
    ]
    masked = np.zeros(total, dtype=bool)
    if len(words) > 2 and {word for _, word in words} <= {"0", "1"}:
        if len(words) != total:
            raise InputError(
                f"{name}: has a 0 or 1 for {len(words)} channels, but {observation.name} has "
                f"{total}. Give the mask made for this file."
            )
        masked[:], words = [word == "0" for _, word in words], []
    for place, word in words:
        entry = _ENTRY.fullmatch(word)
        if entry is None or int(entry[2] or entry[1]) < int(entry[1]):
            raise InputError(
                f"{place}: {word[:40]!r} is not a channel number or a range like 10:20. Correct "
                "it, or start the line with #."
            )
        first, last = int(entry[1]), int(entry[2] or entry[1])
        if last >= total:
            raise InputError(
                f"{place}: channel {last} does not exist in {observation.name}, whose channels are "
                f"0 to {total - 1}. Give the mask made for this file."
            )
        masked[first : last + 1 : int(entry[3] or 1)] = True

    notices = []
    if order is None and _descends(observation) and re.search(r"\d[,:]\s*\d", "\n".join(body)):
        message = (
            f"{name}: channels were counted in the file's order, from the highest frequency. If "
            "this list was made for PRESTO, give --mask-order lowest-first; if not, give "
            "--mask-order file."
        )
        notices.append(Notice("mask_order", message))
    return masked[::-1] if order == "lowest-first" and _descends(observation) else masked, notices


def _is_rfifind(content: bytes, name: str) -> bool:
    """Whether a file is an rfifind mask, which has no signature: is it binary and not text?"""
    header = content[:_RFIFIND_HEADER_BYTES]
    wide_text = header.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff"))
    return b"\0\0\0" in header and not wide_text and (max(header) > 127 or name.endswith(".mask"))


def _rfifind(content: bytes, name: str, observation: Observation) -> Mask:
    damaged = InputError(f"{name}: is not a whole rfifind mask. Run rfifind again.")
    if len(content) < _RFIFIND_HEADER_BYTES + 8 or len(content) % 4:
        raise damaged
    readings = []
    for order in "<>":
        sizes = np.frombuffer(content, f"{order}i4", 3, 48).astype(np.int64)
        if sizes.min() > 0 and 4 * sizes[1] < len(content):
            readings.append((sizes.prod(dtype=float), order, sizes.tolist()))
    if not readings:
        raise damaged
    _, order, (n_channels, n_intervals, _) = min(readings)
    if n_channels != observation.n_channels:
        raise InputError(
            f"{name}: is a mask for {n_channels} channels, but {observation.name} has "
            f"{observation.n_channels}. Give the mask made for this file."
        )
    seconds = float(np.frombuffer(content, f"{order}f8", 1, 24)[0])
    lengths = n_intervals * seconds, observation.n_spectra * observation.sample_time
    if not abs(lengths[0] - lengths[1]) <= 2 * seconds:
        raise InputError(
            f"{name}: is a mask for {lengths[0]:.6g} s, but {observation.name} lasts "
            f"{lengths[1]:.6g} s. Give the mask made for this file."
        )
    rest = np.frombuffer(content, f"{order}i4", offset=_RFIFIND_HEADER_BYTES)

    def take(count: int, limit: int) -> np.ndarray:
        nonlocal rest
        taken, rest = rest[:count], rest[count:]
        if len(taken) != count or ((taken < 0) | (taken >= limit)).any():
            raise damaged
        return taken

    cells = np.zeros((n_intervals, n_channels), dtype=bool)
    cells[:, take(int(take(1, n_channels + 1)[0]), n_channels)] = True
    cells[take(int(take(1, n_intervals + 1)[0]), n_intervals)] = True
    for index, count in enumerate(take(n_intervals, n_channels + 1).tolist()):
        cells[index, slice(None) if count == n_channels else take(count, n_channels)] = True
    if len(rest):
        raise damaged
    cells = cells[:, ::-1] if _descends(observation) else cells
    return Mask(cells.all(axis=0), cells, max(round(seconds / observation.sample_time), 1))
