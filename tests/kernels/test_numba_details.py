"""What jit.py relies on, which Numba does not document. Check these before raising its bound."""

from pathlib import Path

import numba
import numpy as np
import pytest

import lunfit_kernels
from lunfit_kernels import jit, lanes, special


def test_a_lean_kernel_cannot_allocate():
    allocate = jit.inner_kernel(lambda size: np.empty(size).size)
    with pytest.raises(Exception, match="NRT"):
        numba.njit(lambda: allocate(3))()


def test_our_cache_folder_is_used_and_numbas_setting_is_left_alone():
    before = numba.config.CACHE_DIR
    assert Path(special.log_normal_cdf.stats.cache_path).is_relative_to(jit.cache_root())
    jit.kernel(special.log_choose.py_func)
    assert before == numba.config.CACHE_DIR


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
    assert [p.name for p in sources if any(word in p.read_text() for word in details)] == ["jit.py"]
