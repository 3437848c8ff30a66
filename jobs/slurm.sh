#!/bin/bash
# A lunfit job for Slurm that requeues itself, and resumes, when it runs out of time or a rank dies.
# Its arguments are lunfit's:
#
#   sbatch jobs/slurm.sh survey catalogue.csv --out results
#   sbatch --ntasks=256 jobs/slurm.sh sweep jobs/paper_sweep.toml --repeats 1000 --out paper
#
#SBATCH --job-name=lunfit
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Two minutes before the time limit, send USR1 to this script.
#SBATCH --signal=B:USR1@120

set -eu

# Edit for your site.
# module load openmpi
# source "$HOME/lunfit-env/bin/activate"
# Without --kill-on-bad-exit, the other ranks would wait for a dead one until the time limit.
launcher=(srun --kill-on-bad-exit=1)  # perhaps with --mpi=pmix; or (mpiexec)
most_restarts=20

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1

# Rank 0 writes here "running", and then its exit status. A launcher's own status cannot always tell
# a failed source from a dead rank.
LUNFIT_STATUS_FILE=$(mktemp)
export LUNFIT_STATUS_FILE
trap 'rm -f "$LUNFIT_STATUS_FILE"' EXIT

# One job of an array has the id of the whole array, and must not stop or requeue the others.
job=$SLURM_JOB_ID
if [ -n "${SLURM_ARRAY_JOB_ID:-}" ]; then job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID; fi
# The same at every start, so that --recompute acts only once.
export LUNFIT_JOB=$job

out_of_time=false
program= running=
stop() {
    out_of_time=true
    # srun answers its own SIGTERM by killing the ranks outright, so the step is signalled instead.
    if [ "$program" = srun ]; then
        scancel --signal=TERM "$job"
    elif [ -n "$running" ]; then
        kill -TERM "$running"
    fi || true
}
trap stop USR1

# Run a command in the background, where the shell can answer USR1, and set `status`.
run() {
    status=143
    if $out_of_time; then return; fi
    program=$1
    "$@" &
    running=$!
    status=0
    wait "$running" || status=$?
    if $out_of_time; then
        # The signal ended the first wait; lunfit is still saving.
        status=0
        wait "$running" || status=$?
    fi
    program= running=
}

# One process compiles the kernels, so that the ranks need not all do it.
run lunfit compile >&2
if [ "$status" -ne 0 ] && ! $out_of_time; then exit "$status"; fi

# MPICH names its shared memory after the job and the step, and fails on what a killed rank left
# there. A requeued job counts its steps from 0 again, so the numbers used before are passed over.
for _ in $(seq "${SLURM_RESTART_COUNT:-0}"); do run srun --nodes=1 --ntasks=1 true; done

: > "$LUNFIT_STATUS_FILE"
if [ "${SLURM_NTASKS:-1}" -gt 1 ]; then export LUNFIT_MPI=1; fi
run "${launcher[@]}" lunfit "$@"
ending=$(cat "$LUNFIT_STATUS_FILE")

# 0, 1 and 2 are lunfit's own endings, and 126 and 127 mean that it is not installed. Anything else
# means that it was stopped or that a rank died, and the next start goes on from there.
case ${ending:-$status} in
    0 | 1 | 2 | 126 | 127) exit "${ending:-$status}" ;;
esac
if [ "${SLURM_RESTART_COUNT:-0}" -lt "$most_restarts" ]; then
    scontrol requeue "$job"
else
    echo "Still unfinished after $most_restarts restarts. Submit it again to go on." >&2
fi
exit "$status"
