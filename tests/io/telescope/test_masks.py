"""Lists of channels, and rfifind masks."""

import numpy as np
import pytest

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.telescope.masks import read_mask
from lunfit_hpc.io.telescope.readers import open_observation
from tests.raw.telescope import (
    Sky,
    rfifind_mask,
)

pytest.importorskip("sigpyproc")


def masked(tmp_path, mask, ascending=False, mask_order=None):
    observation = open_observation(str(Sky(4, ascending=ascending).write(tmp_path / "a.fil")))
    return read_mask(observation, [str(mask)], mask_order)


@pytest.mark.parametrize(
    "content",
    [
        b"1\n4\n5\n6\n",
        b"1 4 5 6",
        b"# bad ones\r\n1, 4:6\r\n",
        b"1,4-6",
        "1\t4\t5\t6".encode("utf-16"),
        b"\xef\xbb\xbf[1, 4, 5, 6]",
        b"1.0\n4.0\n5.0\n6.0",
        b"4:6:2 1 5",
        b"1\n0\n1\n1\n0\n0\n0\n" + b"1\n" * 25,
    ],
)
def test_channel_lists_as_people_write_them(tmp_path, content):
    (path := tmp_path / "list.txt").write_bytes(content)
    assert np.flatnonzero(masked(tmp_path, path)[0].channels).tolist() == [1, 4, 5, 6]


@pytest.mark.parametrize(
    ("ascending", "order", "expected", "warnings"),
    [
        (False, None, [0, 1], 1),
        (False, "file", [0, 1], 0),
        (False, "lowest-first", [30, 31], 0),
        (True, None, [0, 1], 0),
        (True, "lowest-first", [0, 1], 0),
    ],
)
def test_which_end_a_list_counts_from(tmp_path, ascending, order, expected, warnings):
    mask, notices = masked(tmp_path, "0:1", ascending, mask_order=order)
    assert np.flatnonzero(mask.channels).tolist() == expected and len(notices) == warnings


@pytest.mark.parametrize("content", [b"", b"\n", b"# none today\n", b"[]\n"])
def test_an_empty_list_is_warned_of(tmp_path, content):
    (path := tmp_path / "list.txt").write_bytes(content)
    mask, notices = masked(tmp_path, path)
    assert not mask.channels.any() and [notice.code for notice in notices] == ["empty_mask"]


def test_chime_lists_of_both_orders_mask_the_same_band(shared, tmp_path):
    observation = open_observation(str(Sky(0.1, 1024).write(tmp_path / "a.fil")))
    plain, presto = (
        read_mask(observation, [str(shared / "data/candidates" / name)], order)[0].channels
        for name, order in (
            ("chime_killfile.txt", "file"),
            ("chime_presto_killlist", "lowest-first"),
        )
    )
    assert (plain & presto).sum() > 0.8 * presto.sum() > 100


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("ascending", [False, True])
def test_rfifind_masks_count_from_the_lowest_frequency(tmp_path, order, ascending):
    zapped = [[0], [0, 5], range(32), []]
    path = rfifind_mask(tmp_path / "a_rfifind.mask", 32, 1.0, zapped, [0], [2], order)
    mask, _ = masked(tmp_path, tmp_path / "{stem}_rfifind.mask", ascending)
    cells = mask.cells if ascending else mask.cells[:, ::-1]
    assert [np.flatnonzero(row).tolist() for row in cells] == [[0], [0, 5], list(range(32)), [0]]
    assert mask.interval == 1000 and path.exists()


def test_masks_that_do_not_fit_are_refused(tmp_path):
    path = tmp_path / "a.mask"
    for content, cause in [
        (b"3\n32\n", "a.mask:2: channel 32"),
        (b"1\n0\n1\n1\n", "for 4 channels"),
        (b"3 four", "a.mask:1: 'four'"),
        (rfifind_mask(path, 64, 1.0, [[]] * 4).read_bytes(), "for 64 channels"),
        (rfifind_mask(path, 32, 1.0, [[]] * 40, mjd=60001.0).read_bytes(), "for 40 s"),
        (rfifind_mask(path, 32, 1.0, [[1, 2]] * 4).read_bytes()[:-4], "not a whole"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            masked(tmp_path, path)


def test_a_damaged_rfifind_mask_is_refused_or_read(tmp_path):
    observation = open_observation(str(Sky(4).write(tmp_path / "a.fil")))
    path, rng = rfifind_mask(tmp_path / "a.mask", 32, 1.0, [[1, 2]] * 4), np.random.default_rng(0)
    whole, refused = np.frombuffer(path.read_bytes(), "u1"), 0
    for _ in range(400):
        content = whole.copy()
        content[rng.integers(len(whole), size=2)] = rng.choice([0, 1, 64, 127, 240, 255], 2)
        path.write_bytes(content.tobytes())
        try:
            pieces = list(read_mask(observation, [str(path)])[0].pieces(0, 4000))
            assert sum(last - first for first, last, _ in pieces) == 4000
        except InputError as error:
            refused += str(error).startswith(str(path))
    assert 100 < refused < 400
