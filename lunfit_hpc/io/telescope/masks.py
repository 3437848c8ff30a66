"""Masks as other programs write them: lists of channels, kill files and rfifind's .mask."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.telescope.observation import Observation
from lunfit_hpc.io.telescope.rfifind import Rfifind, is_rfifind, read_rfifind
from lunfit_hpc.io.text import read_bytes, read_text
from lunfit_kernels.arrays import Flags

_ENTRY = re.compile(r"(\d{1,9})(?:\.0*)?(?:[:-](\d{1,9})(?::([1-9]\d{0,8}))?)?", re.ASCII)


@dataclass(frozen=True, eq=False)
class Mask:
    """The user's mask of one file, with channels in the file's order."""

    channels: Flags  # masked throughout
    cells: Flags | None = None  # by interval and channel
    interval: int = 0  # spectra in one interval
    lead: int = 0  # spectra from the start of the first interval to the start of the file

    def pieces(self, first: int, last: int) -> Iterator[tuple[int, int, Flags]]:
        """Cut a range of spectra where the mask changes; yield each piece's masked channels."""
        if self.cells is None:
            yield first, last, self.channels
            return
        low, high = (first + self.lead) // self.interval, (last + self.lead) / self.interval
        for index in range(low, math.ceil(high)):
            start = index * self.interval - self.lead
            masked = self.cells[min(max(index, 0), len(self.cells) - 1)]
            yield max(first, start), min(last, start + self.interval), masked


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
    timed: list[Rfifind] = []
    for pattern in patterns:
        name = for_observation(pattern, observation.name)
        if is_typed_list(name):
            name, text = "--mask", name
        elif is_rfifind(content := read_bytes(name), name):
            timed.append(read_rfifind(content, name))
            continue
        else:
            text = read_text(name)
        listed, warnings = _channel_list(text, name, observation, order)
        channels |= listed
        notices += warnings
    if not timed:
        return Mask(channels), notices
    rfifind = _the_files_own(timed, observation)
    notices += rfifind.check_band(observation)
    lead, warnings = rfifind.place(observation)
    turned = slice(None, None, -1 if _descends(observation) else 1)
    interval = max(round(rfifind.interval / observation.sample_time), 1)
    mask = Mask(channels | rfifind.always[turned], rfifind.cells[:, turned], interval, lead)
    return mask, notices + warnings


def masks_in_scan(observation: Observation, patterns: Sequence[str], first: str) -> tuple[str, ...]:
    """The masks of a file whose scan begins with the file `first`.

    rfifind makes one mask of a whole scan. So where a `{stem}` mask is missing, that of the first
    file stands in, if it was made over this one too.
    """
    names = []
    for pattern in patterns:
        own, shared = (for_observation(pattern, name) for name in (observation.name, first))
        if own != shared and not Path(own).exists() and Path(shared).is_file():
            content = read_bytes(shared)
            if is_rfifind(content, shared) and read_rfifind(content, shared).covers(observation):
                own = shared
        names.append(own)
    return tuple(names)


def _the_files_own(masks: Sequence[Rfifind], observation: Observation) -> Rfifind:
    """Of the masks of several scans, the one that was made over this file."""
    own = masks if len(masks) == 1 else [mask for mask in masks if mask.covers(observation)]
    if len(own) != 1:
        raise InputError(
            f"--mask names more than one rfifind mask, and {len(own) or 'none'} of them were made "
            f"over {observation.name}. Give one per observation."
        )
    return own[0]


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
    masked, is_empty = np.zeros(total, dtype=bool), not words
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
    if is_empty:
        message = (
            f"{name}: lists no channel, so nothing was masked by it. If that is not what you "
            "meant, make the list again."
        )
        notices.append(Notice("empty_mask", message))
    if order is None and _descends(observation) and re.search(r"\d[,:]\s*\d", "\n".join(body)):
        message = (
            f"{name}: channels were counted in the file's order, from the highest frequency. If "
            "this list was made for PRESTO, give --mask-order lowest-first; if not, give "
            "--mask-order file."
        )
        notices.append(Notice("mask_order", message))
    return masked[::-1] if order == "lowest-first" and _descends(observation) else masked, notices
