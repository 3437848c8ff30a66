"""The task farm, its pools of workers and its journal. It knows no astronomy.

`farm` is the way in. It asks the `journal` which `tasks` are done, and has `dispatch` send the rest
in chunks to a pool (`pools`, or `mpi`), each of whose processes runs a `worker`. A `staged` task
stays beside the dispatcher, and makes a `request` of it for each of its stages.
A `hold` keeps other jobs out of the output, and `isolation` lets a rank outlive a task that kills.
"""
