import json
import os
import platform
import re
import subprocess
import sys

import pytest

PROGRAM = """
import json
import numpy as np
import lunfit_hpc as lf
from lunfit_hpc.models.density import _compile
from lunfit_hpc.simulation.sources import typical_selection
from lunfit_kernels.convolution import fixed_sums
from lunfit_kernels.luminosity import lognormal

pulses = 2 + np.random.default_rng(1).lognormal(0.5, 0.9, 400)
likelihood = lf.Likelihood("lognormal", pulses, typical_selection(), max_pulses=5000)
values = likelihood.marginal([[1.0, 0.6], [-3.0, 0.02], [2.0, 6.0]]).tolist()
values += typical_selection().true_recovery([1.0, 3.0, 6.0]).tolist()
fresh = not fixed_sums.stats.cache_hits
density = _compile(lognormal)._library
code = [*fixed_sums.inspect_asm().values(), density.get_asm_str()] if fresh else []
print(json.dumps({"values": values, "code": code}))
"""


def run(**environment):
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        env=os.environ | environment,
        capture_output=True,
        check=True,
    )
    return json.loads(done.stdout)


def test_a_generic_processor_gives_the_same_numbers_from_vector_instructions(tmp_path):
    cold = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"), str(tmp_path))
    generic = run(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="", **cold)
    assert generic["values"] == pytest.approx(run()["values"], rel=1e-10)
    packed = r"mulpd" if platform.machine() == "x86_64" else r"\.2d"
    sums, density = (len(re.findall(packed, code)) for code in generic["code"])
    assert sums > 100 and density > 1
