"""How the program was launched, and whether the MPI library agrees."""

import os
import sys
import warnings
from typing import Any

from lunfit_hpc.core.errors import InputError

# Where launchers state the number of processes. Slurm's variable is tried last, because an mpiexec
# inside an allocation starts its own daemons as a Slurm step, which has another size.
_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS",
)  # fmt: skip


def launched_ranks() -> tuple[int, str]:
    """The number of processes that a launcher started, and the variable that says so."""
    for name in _SIZE_VARIABLES:
        if os.environ.get(name, "").isdecimal():
            return int(os.environ[name]), name
    return 1, ""


def load_mpi() -> Any:
    """mpi4py's `MPI`, once it is certain that the launched processes form one world."""
    size, variable = launched_ranks()
    if variable == "OMPI_COMM_WORLD_SIZE" and "MPI4PY_LIBMPI" not in os.environ:
        # mpi4py would take an MPICH in the environment first, which aborts under this launcher.
        os.environ.setdefault("MPI4PY_MPIABI", "openmpi")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "suspicious MPI", RuntimeWarning)
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"The launcher started {size} processes ({variable}), but no MPI library could be "
            f"loaded ({str(error).splitlines()[0]}). Load the site's MPI module, or install "
            "lunfit-hpc[mpich] and use its mpiexec."
        ) from error
    if MPI.COMM_WORLD.size != size:
        raise InputError(
            f"The launcher started {size} processes ({variable}), but to {library_name(MPI)} this "
            f"is rank {MPI.COMM_WORLD.rank} of {MPI.COMM_WORLD.size}, so each would do the whole "
            "job. Use the mpiexec that belongs to that library, or srun with --mpi=pmi2 or "
            "--mpi=pmix. The mpich wheel hides a site's MPI: uninstall it on a cluster."
        )
    world = MPI.COMM_WORLD
    if world.allreduce(world.bcast(sys.argv[1:]) != sys.argv[1:]):
        raise InputError(
            "The ranks were given different commands, but they share the work of one. For many "
            "sources, put them in a catalogue and use `lunfit survey`."
        )
    return MPI


def library_name(mpi: Any) -> str:
    """Such as `MPICH 5.0.2`."""
    vendor, version = mpi.get_vendor()
    return f"{vendor} {'.'.join(map(str, version))}"
