"""How the program was launched, and whether the MPI library agrees."""

import os
import sys
import warnings
from dataclasses import dataclass
from typing import Any

from lunfit_hpc.core.errors import InputError

# Where launchers state the number of processes, and where they state a process's rank, in the order
# of trust. Slurm's come last, because an mpiexec inside an allocation starts its own daemons as a
# Slurm step, whose size and ranks the processes inherit.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),  # Open MPI
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),  # MVAPICH
    ("PMI_SIZE", "PMI_RANK"),  # Hydra (MPICH, Intel MPI), Flux, srun --mpi=pmi2
    ("", "PMI_ID"),  # Hydra with -pmi-port
    ("", "PALS_RANKID"),  # HPE Cray's mpiexec
    ("", "ALPS_APP_PE"),  # Cray's aprun
    ("", "PMIX_RANK"),  # prterun, jsrun, srun --mpi=pmix
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# Those that give no total may give the number of processes on this node.
_LOCAL_SIZES = ("MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")
_PREFIXES = (
    "OMPI_", "MV2_COMM_", "PMI_", "PMIX_", "PALS_", "ALPS_APP_", "MPI_LOCAL", "SLURM_STEP_",
    "SLURM_PROCID", "LUNFIT_MPI", "LUNFIT_STATUS_FILE", "LUNFIT_JOB",
)  # fmt: skip


@dataclass(frozen=True)
class Launch:
    """What the environment says of the MPI job that this process belongs to."""

    variable: str  # the one that says so
    rank: int
    fewest: int  # processes that it must have
    exact: bool = False  # whether it has just that many

    def __str__(self) -> str:
        if self.variable == "LUNFIT_MPI":
            return "Several MPI ranks were asked for (--mpi or LUNFIT_MPI)"
        count = f"{self.fewest} processes" if self.exact else f"{self.fewest} or more processes"
        return f"The launcher started {count} ({self.variable})"


def launch() -> Launch | None:
    """None if this process is on its own.

    `LUNFIT_MPI=1` insists on several ranks, whatever started them, and `LUNFIT_MPI=0` on none.
    """
    wanted = os.environ.get("LUNFIT_MPI", "")
    if wanted not in ("", "0", "1"):
        raise InputError(f"LUNFIT_MPI is {wanted!r}. Set it to 1 to insist on MPI, or 0 for none.")
    found = None if wanted == "0" else _from_variables()
    if found and found.fewest > 1:
        return found
    if wanted == "1":
        return Launch("LUNFIT_MPI", 0, 2)
    return None if found is None or found.exact else found


def _from_variables() -> Launch | None:
    for size_name, rank_name in _LAUNCHERS:
        size, rank = _number(size_name), _number(rank_name)
        if rank_name == "PMIX_RANK" and _number("SLURM_STEP_NUM_TASKS") and _srun_speaks_pmix():
            continue  # Slurm's own variables say more
        if size is not None:
            return Launch(size_name, rank or 0, size, exact=True)
        # Slurm gives a rank to the batch script too, which is no MPI process.
        if rank is not None and rank_name != "SLURM_PROCID":
            local = (_number(name) or 0 for name in _LOCAL_SIZES)
            return Launch(rank_name, rank, max(rank + 1, *local))
    return None


def _srun_speaks_pmix() -> bool:
    return os.environ.get("PMIX_NAMESPACE", "").startswith("slurm.")


def _number(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else None


def environment_without_launcher() -> dict[str, str]:
    """For a child process, which with the launcher's variables would take itself for this rank."""
    return {name: value for name, value in os.environ.items() if not name.startswith(_PREFIXES)}


def several_ranks() -> bool:
    """Whether this process is one of several MPI ranks. MPI is loaded only under a launcher."""
    return (found := launch()) is not None and load_mpi(found).COMM_WORLD.size > 1


def is_first_rank() -> bool:
    """Whether this process is rank 0, or on its own. It does not load MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.rank:
        return False
    found = _from_variables()
    return found is None or found.rank == 0


def load_mpi(found: Launch) -> Any:
    """mpi4py's `MPI`, once it is certain that the launched processes form one world."""
    if found.variable == "OMPI_COMM_WORLD_SIZE" and "MPI4PY_LIBMPI" not in os.environ:
        # mpi4py would take an MPICH in the environment first, which aborts under this launcher.
        os.environ.setdefault("MPI4PY_MPIABI", "openmpi")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "suspicious MPI", RuntimeWarning)
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{found}, but no MPI library could be loaded ({str(error).splitlines()[0]}). Load the "
            "site's MPI module, or install lunfit-hpc[mpich] and use its mpiexec."
        ) from error
    world = MPI.COMM_WORLD
    if world.size < found.fewest or (found.exact and world.size != found.fewest):
        raise InputError(
            f"{found}, but to {library_name(MPI)} this is rank {world.rank} of {world.size}, so "
            "each would do the whole job. Use the mpiexec that belongs to that library, or srun "
            "with --mpi=pmi2 or --mpi=pmix. The mpich wheel hides a site's MPI: uninstall it on a "
            "cluster."
        )
    return MPI


def require_one_command(world: Any) -> None:
    """Refuse ranks that were given different arguments. Every rank must call this, once."""
    if world.allreduce(world.bcast(sys.argv[1:]) != sys.argv[1:]):
        raise InputError(
            "The ranks were given different commands, but they share the work of one. For many "
            "sources, put them in a catalogue and use `lunfit survey`."
        )


def library_name(mpi: Any) -> str:
    """Such as `MPICH 5.0.2`."""
    vendor, version = mpi.get_vendor()
    return f"{vendor} {'.'.join(map(str, version))}"
