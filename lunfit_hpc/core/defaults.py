"""Defaults that more than one command shares."""

SEED = 2024
# Work is shared between processes, so each keeps to one thread.
THREAD_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)
