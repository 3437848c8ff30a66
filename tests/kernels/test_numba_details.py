"""What jit.py relies on, which Numba does not document. With test_cache.py, it guards the bound."""

from pathlib import Path

import numba
import numpy as np
import pytest

import lunfit_kernels
from lunfit_kernels import jit, lanes


def test_a_lean_kernel_cannot_allocate():
    allocate = jit.inner_kernel(lambda size: np.empty(size).size)
    with pytest.raises(Exception, match="NRT"):
        numba.njit(lambda: allocate(3))()


def test_a_kernel_calls_its_own_copies_of_other_functions(monkeypatch):
    """With one shared name, the last digits would depend on which kernel was loaded first."""
    monkeypatch.setattr(jit.KernelCache, "load_overload", lambda *arguments: None)
    monkeypatch.setattr(jit.KernelCache, "save_overload", lambda *arguments: None)
    ordered = jit.kernel(lambda values: np.sort(values))
    assert ordered(np.array([2.0, 1.0])).tolist() == [1, 2]
    [code] = ordered.inspect_llvm().values()
    assert "define internal" in code
    assert "define linkonce_odr" not in code


def test_generated_code_reaches_arrays_and_llvms_functions():
    @numba.njit
    def magnitudes(values):
        lanes.store(values, 8, abs(lanes.load(values, 0)))

    values = np.arange(-8.0, 8.0)
    magnitudes(values)
    assert values[8:].tolist() == list(range(8, 0, -1))


def test_no_other_module_uses_them():
    details = ("make_array", "numba.core", "_nrt", "numba.config", "get_dummy_value")
    sources = Path(lunfit_kernels.__file__).parent.rglob("*.py")
    users = {path.name for path in sources if any(word in path.read_text() for word in details)}
    assert users == {"jit.py", "cache.py"}
