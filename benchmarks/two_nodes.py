"""One survey over TCP between two nodes, each of which is then cut off in the middle of a run.

`python -m benchmarks.two_nodes` needs root, `unshare`, `nsenter`, `ip` and the mpich wheel. The
nodes are namespaces on this machine. Each has its own address, host name, process ids, shared
memory, temporary folder and cache of kernels, and shares only the file system. A third namespace
runs `mpiexec` and joins them by a bridge. None has a route to anywhere else, and all end with the
benchmark.
"""

import argparse
import contextlib
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.harness import print_rows
from lunfit_hpc.survey.simulated import write_trial_catalogue

ADDRESSES = {"login": "10.213.0.1", "node-a": "10.213.0.2", "node-b": "10.213.0.3"}
NODES = ("node-a", "node-b")
LIFETIME = 900  # s, after which the nodes end by themselves
MPIEXEC = Path(sys.executable).with_name("mpiexec")


class Cluster:
    """The three hosts. Each lives as long as a `sleep` that was started in its namespaces."""

    def __init__(self, folder: Path, stack: contextlib.ExitStack) -> None:
        self._folder, self._stack, self._pids = folder, stack, dict[str, int]()
        self.local = folder / "local"  # another file system on each host
        self.local.mkdir()
        (folder / "hosts").write_text(
            "127.0.0.1 localhost\n" + "".join(f"{ip} {name}\n" for name, ip in ADDRESSES.items())
        )
        for name in ADDRESSES:
            self._boot(name)
        self.shell("login", "ip link add bridge0 type bridge; ip link set bridge0 up")
        self.shell("login", f"ip address add {ADDRESSES['login']}/24 dev bridge0")
        for name in NODES:
            cable = f"ip link add {name} type veth peer name eth0 netns {self._pids[name]}"
            self.shell("login", f"{cable}; ip link set {name} master bridge0 up")
            self.shell(name, f"ip address add {ADDRESSES[name]}/24 dev eth0; ip link set eth0 up")
        cases = "".join(f'{n}) exec {shlex.join(self._enter(n))} sh -c "$*";; ' for n in NODES)
        (folder / "rsh").write_text(f"#!/bin/sh\nhost=$1; shift\ncase $host in {cases}esac\n")
        (folder / "rsh").chmod(0o755)

    def _boot(self, name: str) -> None:
        # The login host keeps this machine's process ids, by which it reaches the nodes.
        own_ids = ["--pid", "--fork", "--kill-child", "--mount-proc"] if name in NODES else []
        hosts, local = (shlex.quote(str(path)) for path in (self._folder / "hosts", self.local))
        setup = (
            f"hostname {name}; ip link set lo up; mount --bind {hosts} /etc/hosts; "
            f"mount -t sysfs sysfs /sys; mount -t tmpfs tmpfs /dev/shm; "
            f"mount -t tmpfs tmpfs {local}; echo ready; exec sleep {LIFETIME}"
        )
        command = "unshare", "--net", "--uts", "--ipc", "--mount", *own_ids, "sh", "-ec", setup
        host = subprocess.Popen(command, stdout=subprocess.PIPE)
        self._stack.enter_context(host)
        self._stack.callback(host.kill)
        if not host.stdout.readline():
            raise SystemExit("No namespace could be made. Run this as root.")
        children = Path(f"/proc/{host.pid}/task/{host.pid}/children")
        self._pids[name] = int(children.read_text()) if own_ids else host.pid
        network = Path(f"/proc/{host.pid}/ns/net").readlink()
        assert network != Path("/proc/self/ns/net").readlink()
        self._stack.callback(_empty, network)

    def _enter(self, name: str) -> list[str]:
        spaces = "--net", "--uts", "--ipc", "--mount", "--pid"
        return ["nsenter", "--target", str(self._pids[name]), *spaces, f"--wd={Path.cwd()}"]

    def shell(self, name: str, line: str) -> str:
        """Run a line on a host, and return what it prints."""
        return subprocess.check_output([*self._enter(name), "sh", "-ec", line], text=True)

    def signal_all(self, name: str, number: signal.Signals) -> None:
        """Signal every process of a node but its first. Its process ids are its own."""
        assert name in NODES
        self.shell(name, f'[ "$(hostname)" = {name} ]; kill -{number.value} -1 2>&- || true')

    def launch(self, nodes: tuple[str, ...], *command: object, log: Path) -> subprocess.Popen:
        """Start one rank on each of `nodes`."""
        launcher = "-launcher", "rsh", "-launcher-exec", self._folder / "rsh", "-hosts"
        words = *self._enter("login"), MPIEXEC, *launcher, ",".join(nodes), "-n", len(nodes)
        local = dict.fromkeys(("TMPDIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(self.local))
        # The wheel's other transport, UCX, now and then fails in MPI_Init.
        tcp = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp"}
        with log.open("w") as stream:
            job = subprocess.Popen(
                list(map(str, (*words, *command))),
                stdin=subprocess.DEVNULL,
                stdout=stream,
                stderr=stream,
                env=os.environ | local | tcp,
                start_new_session=True,
            )
        self._stack.callback(_end, job)
        return job


def _empty(network: Path) -> None:
    """Kill what is left in one of our network namespaces, such as an `nsenter` that was stopped."""
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if (process / "ns/net").readlink() == network:
                os.kill(int(process.name), signal.SIGKILL)


def _end(job: subprocess.Popen) -> None:
    """Kill the launcher, as a scheduler does at the time limit."""
    if job.poll() is None:
        os.killpg(job.pid, signal.SIGKILL)
    job.wait()


def _wait_for(condition: Callable[[], object], job: subprocess.Popen, log: Path) -> None:
    deadline = time.monotonic() + LIFETIME
    while not condition():
        if job.poll() is not None or time.monotonic() > deadline:
            raise SystemExit(f"The job ended too soon, or hung:\n{log.read_text()}")
        time.sleep(0.02)


def _trials(folder: Path, cluster: Cluster, count: int) -> Iterator[tuple[str, bool, str]]:
    catalogue = write_trial_catalogue(folder / "trial", count, 0, seed=1)
    survey = sys.executable, "-m", "lunfit_hpc", "survey", catalogue, "--no-plots", "--out"
    subprocess.run([*survey, folder / "serial"], capture_output=True, check=True)

    def saved(name: str) -> int:
        journal = folder / name / "journal.jsonl"
        return journal.read_bytes().count(b"\n") - 1 if journal.exists() else 0

    def finish(name: str, nodes: tuple[str, ...]) -> tuple[bool, float]:
        """Whether a job on these nodes gives the serial summary, and its seconds."""
        start, log = time.monotonic(), folder / "log"
        if cluster.launch(nodes, *survey, folder / name, "--mpi", log=log).wait(LIFETIME):
            raise SystemExit(log.read_text())
        tables = {(folder / one / "summary.csv").read_bytes() for one in (name, "serial")}
        return len(tables) == 1, time.monotonic() - start

    def cut_off(name: str, node: str) -> subprocess.Popen:
        """Start a job on both nodes, and pull one's cable once a tenth is done."""
        job = cluster.launch(NODES, *survey, folder / name, log=folder / f"{name}.log")
        _wait_for(lambda: saved(name) > count // 10, job, folder / f"{name}.log")
        cluster.shell("login", f"ip link set {node} down")
        return job

    same, seconds = finish("both", NODES)
    sent = int(cluster.shell("node-b", "cat /sys/class/net/eth0/statistics/tx_bytes"))
    kernels = [int(cluster.shell(n, f"find {cluster.local} -name '*.nbc' | wc -l")) for n in NODES]
    yield (
        "a rank on each node, with cold caches",
        same and all(kernels),
        f"{seconds:.0f} s; node-b sent {sent / 1e3:,.0f} kB; each node compiled "
        f"{' and '.join(map(str, kernels))} kernels",
    )

    # The job now waits for node-b until its time is up. The rank there is left running.
    job = cut_off("worker-lost", "node-b")
    time.sleep(2)
    _end(job)
    cluster.signal_all("node-a", signal.SIGKILL)
    before = saved("worker-lost")
    same, seconds = finish("worker-lost", ("node-a", "node-a"))
    yield (
        "node-b cut off; resumed on node-a",
        same and before < count,
        f"{before} of {count} were saved; the rest took {seconds:.0f} s",
    )
    cluster.signal_all("node-b", signal.SIGKILL)
    cluster.shell("login", "ip link set node-b up")

    # A node that is cut off loses the shared file system too, and its processes stand still.
    job = cut_off("holder-lost", "node-a")
    cluster.signal_all("node-a", signal.SIGSTOP)
    cluster.signal_all("node-b", signal.SIGKILL)
    before = saved("holder-lost")
    same, seconds = finish("holder-lost", ("node-b", "node-b"))
    yield (
        "node-a, with rank 0, cut off; resumed on node-b",
        same and before < count,
        f"{before} of {count} were saved; the rest took {seconds:.0f} s, waiting included",
    )

    def files() -> dict[Path, int]:
        found = filter(Path.is_file, (folder / "holder-lost").rglob("[!.]*"))
        return {path: path.stat().st_mtime_ns for path in found}

    finished = files()
    cluster.signal_all("node-a", signal.SIGCONT)
    time.sleep(3)
    yield "node-a comes back, and changes no file", files() == finished, f"{len(finished)} files"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, default=200)
    count = parser.parse_args().sources
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        rows = list(_trials(Path(name), Cluster(Path(name), stack), count))
    print_rows(
        "trial | as in one process | detail",
        [(what, "yes" if passed else "**no**", detail) for what, passed, detail in rows],
    )
    sys.exit(not all(passed for _, passed, _ in rows))


if __name__ == "__main__":
    main()
