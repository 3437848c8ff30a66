"""The cache of compiled code: damaged, full, read-only, moved, and out of date."""

import importlib
import os
import sys

import numba
import pytest

from lunfit_kernels import cache

SOURCE = """
from lunfit_kernels.factor import FACTOR
from lunfit_kernels.jit import kernel
@kernel
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Act as a new process would. Returns a kernel's value, and whether it came from a cache."""
    (tmp_path / "trial.py").write_text(SOURCE)
    (tmp_path / "factor.py").write_text("FACTOR = 2\n")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("lunfit_kernels.__path__", [str(tmp_path)])
    monkeypatch.setattr(cache, "_IN_PACKAGE", tmp_path / "package")
    monkeypatch.setattr(cache, "_used", set())
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))

    def forget():
        for remembered in cache.folders, cache.writable_folder, cache._stamp, cache._tell:
            remembered.cache_clear()
        for name in "trial", "factor":
            sys.modules.pop(f"lunfit_kernels.{name}", None)

    def run(argument=3):
        forget()
        scaled = importlib.import_module("lunfit_kernels.trial").scaled
        return scaled(argument), bool(scaled.stats.cache_hits)

    yield run
    forget()


def stored(folder):
    return sorted(folder.rglob("*.nbc"))


def test_code_is_kept_for_each_type_until_a_source_changes(start, tmp_path):
    assert [start(), start(), start(0.25), start(0.25), start()] == [
        (6, False), (6, True), (0.5, False), (0.5, True), (6, True),
    ]  # fmt: skip
    (tmp_path / "factor.py").write_text("FACTOR = 5\n")
    assert start() == (15, False)


@pytest.mark.parametrize(
    "damage",
    [lambda old: b"", lambda old: old[:900], lambda old: old[:900] + b"\xff\0\xff" + old[903:]],
    ids=["empty", "cut short", "changed"],
)
def test_a_damaged_file_is_named_and_replaced(start, tmp_path, caplog, damage):
    start()
    [file] = stored(tmp_path)
    file.write_bytes(damage(file.read_bytes()))
    assert [start(), start()] == [(6, False), (6, True)]
    assert caplog.text.count(f"{tmp_path / 'package'}: some compiled code") == 1


def test_a_full_cache_is_named_and_the_next_folder_is_used(start, tmp_path, caplog):
    (tmp_path / "package").mkdir()
    (tmp_path / "package/compiled").touch()
    assert [start(), start()] == [(6, False), (6, True)]
    assert f"{tmp_path / 'package'}: this cache cannot take compiled code" in caplog.text
    assert stored(tmp_path / "home")


def test_with_no_folder_at_all_the_kernel_still_runs(start, tmp_path, caplog):
    for name in "package", "home", f"lunfit-hpc-{os.getuid()}":
        (tmp_path / name).touch()
    assert start() == (6, False)
    assert "Set NUMBA_CACHE_DIR" in caplog.text


def test_a_sites_cache_is_used_after_it_was_moved_and_made_read_only(start, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "build"))
    start()
    cache.mark_complete("1")
    (tmp_path / "build").rename(site := tmp_path / "package-built")
    monkeypatch.setattr(cache, "_IN_PACKAGE", site)
    # Root writes anywhere, so the refusal is put in by hand.
    monkeypatch.setattr(cache, "_takes_files", lambda folder: folder != site)
    assert start() == (6, True)
    assert stored(tmp_path) == stored(site)
    assert cache.is_complete("1")
    assert not cache.is_complete("2")
    stored(site)[0].write_bytes(b"")
    assert not cache.is_complete("1")
