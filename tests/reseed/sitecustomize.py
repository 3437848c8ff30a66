"""Give every seed another random stream, for `pytest --seed-offset`.

The tests and the product make all their generators with `numpy.random.default_rng`. This wraps it,
so that the offset is mixed into whatever seed it is given, the product's default included. Python
loads this file at start-up when its folder is on PYTHONPATH, which carries the offset into
commands, workers and MPI ranks.
"""

import importlib.util
import os
import sys

VARIABLE = "LUNFIT_TEST_SEED_OFFSET"


def offset_seeds(random):
    """Wrap `default_rng` in the module `numpy.random`."""
    original = random.default_rng

    def default_rng(seed=None):
        offset = int(os.environ.get(VARIABLE, "0"))
        if not offset or seed is None or isinstance(seed, random.Generator | random.BitGenerator):
            return original(seed)
        sequence = seed if isinstance(seed, random.SeedSequence) else random.SeedSequence(seed)
        return original([offset, *sequence.generate_state(4)])

    random.default_rng = default_rng


class OffsetOnImport:
    """Wait until NumPy is imported, since some tests check that a program never imports it."""

    def find_spec(self, name, path=None, target=None):
        if name != "numpy.random":
            return None
        sys.meta_path.remove(self)
        spec = importlib.util.find_spec(name)
        execute = spec.loader.exec_module

        def execute_and_wrap(module):
            execute(module)
            offset_seeds(module)

        spec.loader.exec_module = execute_and_wrap
        return spec


if __name__ == "sitecustomize":
    sys.meta_path.insert(0, OffsetOnImport())
