#!/bin/bash
# A lunfit job for PBS Professional that resumes when it is rerun, and submits itself again if it
# runs out of time or a rank dies. Edit the lines below, then:
#
#   qsub jobs/pbs.sh
#
#PBS -N lunfit
#PBS -l select=2:ncpus=32:mpiprocs=32:mem=32gb
#PBS -l walltime=01:00:00
#PBS -r y
#PBS -j oe

set -eu
cd "$PBS_O_WORKDIR"

# Edit for your site and your job.
# module load openmpi
# source "$HOME/lunfit-env/bin/activate"
arguments=(sweep jobs/paper_sweep.toml --out paper)
this_script=jobs/pbs.sh
work_seconds=3300  # a few minutes short of the walltime; used if qstat does not give that
most_restarts=20

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1

# Rank 0 writes here "running", and then its exit status. A launcher's own status cannot always tell
# a failed source from a dead rank.
LUNFIT_STATUS_FILE=$(mktemp)
export LUNFIT_STATUS_FILE
trap 'rm -f "$LUNFIT_STATUS_FILE"' EXIT

# The id of the first job of the chain, so that --recompute acts only once.
if [ "${LUNFIT_RESTARTS:-0}" -eq 0 ]; then LUNFIT_JOB=$PBS_JOBID; fi
export LUNFIT_JOB=${LUNFIT_JOB:-$PBS_JOBID}

# An attribute of this job. qstat folds long lines, and starts each further part with a tab.
attribute() {
    qstat -f "$PBS_JOBID" | tr '\n\t' '\1\2' | sed 's/\x01\x02//g' | tr '\1' '\n' |
        sed -n "s/^ *$1 = //p"
}

# Submit this job again, with the options that it was given. PBS does not keep their quotes, so a
# value with a space in it belongs in a #PBS line.
resubmit() {
    local given options=() variables="LUNFIT_RESTARTS=$1,LUNFIT_JOB=$LUNFIT_JOB"
    read -r -a given <<< "$(attribute Submit_arguments)"
    if [ ${#given[@]} -eq 0 ]; then
        echo "qstat does not give the first options, so only the #PBS lines will apply." >&2
    elif [ -f "${given[-1]}" ]; then
        this_script=${given[-1]}
        unset 'given[-1]'
    fi
    set -- ${given[@]+"${given[@]}"}
    while [ $# -gt 0 ]; do
        case "$1 ${2:-}" in
            "-W depend="* | "-a "*) shift ;;
            "-h "*) ;;
            "-v "*) variables+=$(sed -E 's/,LUNFIT_(RESTARTS|JOB)=[^,]*//g' <<< ",$2"); shift ;;
            *) options+=("$1") ;;
        esac
        shift
    done
    qsub -v "$variables" -W "depend=afterany:$PBS_JOBID" \
        ${options[@]+"${options[@]}"} "$this_script"
}

if [[ $(attribute Resource_List.walltime) =~ ^([0-9]+):([0-9]+):([0-9]+)$ ]]; then
    walltime=$((10#${BASH_REMATCH[1]} * 3600 + 10#${BASH_REMATCH[2]} * 60 + 10#${BASH_REMATCH[3]}))
    work_seconds=$((walltime > 3000 ? walltime - 300 : walltime * 9 / 10))
fi

# PBS gives no warning of the walltime. `timeout` sends SIGTERM, and then exits with 124.
run() {
    status=0
    timeout --foreground $((work_seconds > SECONDS ? work_seconds - SECONDS : 1)) "$@" || status=$?
}

# One process compiles the kernels, so that the ranks need not all do it.
run lunfit compile >&2
if [ "$status" -ne 0 ] && [ "$status" -ne 124 ]; then exit "$status"; fi

: > "$LUNFIT_STATUS_FILE"
if [ "$status" -eq 0 ]; then
    ranks=$(wc -l < "$PBS_NODEFILE")
    if [ "$ranks" -gt 1 ]; then export LUNFIT_MPI=1; fi
    run mpiexec -n "$ranks" lunfit "${arguments[@]}"
fi
ending=$(cat "$LUNFIT_STATUS_FILE")

# 0, 1 and 2 are lunfit's own endings, and 126 and 127 mean that it is not installed. Anything else
# means that it was stopped or that a rank died, and the next start goes on from there.
case ${ending:-$status} in
    0 | 1 | 2 | 126 | 127) exit "${ending:-$status}" ;;
esac
restarts=${LUNFIT_RESTARTS:-0}
if [ "$restarts" -lt "$most_restarts" ]; then
    resubmit $((restarts + 1))
else
    echo "Still unfinished after $most_restarts restarts. Submit it again to go on." >&2
fi
exit "$status"
