"""The undocumented details of schwimmbad's pool that `lunfit_hpc/parallel/mpi.py` relies on.

If this fails with a new schwimmbad, adapt that module before raising the bound in pyproject.toml.
"""

import json

PROGRAM = """\
import json, sys
from pathlib import Path
from mpi4py import MPI
from schwimmbad.mpi import MPIPool

world, seen = MPI.COMM_WORLD, []

class RecordingComm:
    def __getattr__(self, name):
        return getattr(world, name)
    def recv(self, *positional, **named):
        seen.append(["recv", len(positional), sorted(named)])
        return world.recv(*positional, **named)
    def ssend(self, *positional, **named):
        seen.append(["ssend", len(positional), sorted(named)])
        return world.ssend(*positional, **named)

class Pool(MPIPool):
    def wait(self):
        seen.append("entered wait")
        super().wait()
        seen.append("left wait")

try:
    pool = Pool(RecordingComm())
    seen.append(["constructed", sorted(pool.workers)])
    world.send((abs, -3), dest=1)
    seen.append(["answer", world.recv(source=1)])
finally:
    Path(sys.argv[1], str(world.rank)).write_text(json.dumps(seen))
"""


def test_the_workers_loop_is_as_the_rank_pool_expects(launch, tmp_path):
    """The program never closes the pool, so the job ends only if schwimmbad does that at exit."""
    launch("-c", PROGRAM, tmp_path, ranks=2).finish()
    root, worker = (json.loads((tmp_path / rank).read_text()) for rank in "01")
    assert root == [["constructed", [1]], ["answer", 3]], __doc__
    receive = ["recv", 0, ["source", "status", "tag"]]
    assert worker == ["entered wait", receive, ["ssend", 3, []], receive, "left wait"], __doc__
