"""Holding an output for one job at a time, on file systems whose locks cannot be trusted.

A job claims a folder by making an empty file in it, whose name says which process it is, and holds
the folder if it then sees no other claim. Of two jobs that claim at once, at least one sees the
other and withdraws. So nothing is asked of the file system but that files can be made and listed.

A killed job leaves its claim behind. On the same machine its process is seen to be gone. From
another, the sign of life is the claim's time, which a small process beside the holder renews: a
claim that is no longer renewed is deleted. Its job may only have been suspended or cut off, so
every write first calls `check`, which stops a job whose claim is gone.
"""

import os
import random
import re
import socket
import subprocess
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from lunfit_hpc.core.errors import InputError, OutputError, explaining_writes
from lunfit_hpc.parallel.progress import say

RENEWAL_SECONDS = 1.0
# A claim from another machine lapses when it has not been renewed for this long.
LAPSE_SECONDS = 30.0
# A claim is watched for this long before it counts as alive or lapsed: a job that was just killed
# may still be ending, and the clocks of two machines may differ.
WATCH_SECONDS = 3.0

# This file stands in a folder from the death of a process there until a job finishes without one.
DEATH_NOTE = ".lunfit-died"

# A thread could not do this: compiled code may keep it from running for longer than a claim lasts.
_RENEWER = """
import os, signal, sys, time
for number in signal.SIGINT, signal.SIGTERM:
    signal.signal(number, signal.SIG_IGN)
claim, holder, seconds = sys.argv[1:]
while os.getppid() == int(holder):
    try:
        os.utime(claim)
    except OSError:
        pass
    time.sleep(float(seconds))
"""


@dataclass(frozen=True)
class Hold:
    """A hold on `output`, which lasts for as long as the file `claim` exists."""

    output: Path
    claim: Path


# The holds under which the present code runs. A worker is given those of the job that it serves.
current: ContextVar[tuple[Hold, ...]] = ContextVar("holds", default=())


def check() -> None:
    """Raise `OutputError` if this job has lost a hold. Call it before changing any output."""
    for hold in current.get():
        if _renewed_at(hold.claim) is None:
            raise OutputError(
                f"{hold.output}: this job no longer holds it, and stops writing. Another job took "
                "it over while this one was suspended or cut off, or it was moved or deleted."
            )


def covering(path: Path) -> Hold | None:
    """This job's hold on `path` or on a folder above it."""
    return next((h for h in current.get() if path.absolute().is_relative_to(h.output)), None)


@contextmanager
def holding(output: Path, *, is_file: bool = False) -> Iterator[Hold]:
    """Hold a folder, or one file, within the block.

    Raises `InputError` if a living job holds it, or if it cannot be written.
    """
    if (held := covering(output)) is not None:
        yield held
        return
    folder = (output.parent if is_file else output).absolute()
    stem = f".lunfit-{zlib.crc32(os.fsencode(output.name)):08x}" if is_file else ".lunfit"
    hold = Hold(output.absolute(), folder / f"{stem}-hold.{_Process.this()}.{os.urandom(4).hex()}")
    with ExitStack() as stack:
        with explaining_writes(output):
            stack.enter_context(_made_if_used(folder))
            stack.callback(_withdraw, hold.claim)
            _claim(hold, output, f"{stem}-hold.*")
        stack.enter_context(_renewing(hold.claim))
        stack.callback(current.reset, current.set((*current.get(), hold)))
        yield hold


def require_free(folder: Path) -> None:
    """Raise `InputError` if another job holds a folder.

    Two jobs whose folders lie one within the other exclude each other by this, if each calls it on
    the other's folder once it holds its own.
    """
    own = {hold.claim.name for hold in current.get()}
    with explaining_writes(folder):
        claims = [claim for claim in folder.glob(".lunfit-hold.*") if claim.name not in own]
        _remove_dead(claims, folder, note=True)


@contextmanager
def _made_if_used(folder: Path) -> Iterator[None]:
    """Make a folder if need be, and remove it afterwards if it is new and has stayed empty."""
    is_new = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        if is_new:
            with suppress(OSError):
                folder.rmdir()


def _claim(hold: Hold, output: Path, pattern: str) -> None:
    def rivals() -> list[Path]:
        return [claim for claim in hold.claim.parent.glob(pattern) if claim != hold.claim]

    while True:
        _remove_dead(rivals(), output, note=hold.claim.parent == hold.output)
        hold.claim.parent.mkdir(exist_ok=True)  # a job that has just ended may have removed it
        hold.claim.touch()
        if not rivals():
            return
        hold.claim.unlink()
        time.sleep(random.SystemRandom().uniform(0, 0.2))


def _remove_dead(claims: list[Path], output: Path, *, note: bool) -> None:
    """Raise `InputError` if a claim's job lives. With `note`, a death is noted in its folder."""
    for claim in claims:
        if _outlast(claim, output):
            if note:
                claim.with_name(DEATH_NOTE).touch()
            claim.unlink(missing_ok=True)


def _outlast(claim: Path, output: Path) -> bool:
    """Wait until a claim is withdrawn (False) or its job is known to be dead (True)."""
    owner, first_seen = _Process.of(claim), _renewed_at(claim)
    start, announced = time.monotonic(), False
    while first_seen is not None and (renewed := _renewed_at(claim)) is not None:
        watched = time.monotonic() - start
        alive = owner.is_running()
        if alive is False:
            return True
        if watched > WATCH_SECONDS:
            if alive or renewed != first_seen:
                raise InputError(
                    f"{output}: another run is writing here (process {owner.pid} on {owner.host}). "
                    "Wait for it to end, or choose another output."
                )
            if max(watched, time.time() - renewed) > LAPSE_SECONDS:
                return True
            if not announced:
                announced = True
                say(
                    f"{output}: a job on {owner.host} held this, and has fallen silent. Waiting up "
                    f"to {LAPSE_SECONDS:g} s to be sure that it has ended."
                )
        time.sleep(0.1)
    return False


def _renewed_at(claim: Path) -> float | None:
    """The claim's time, or None if it is gone. Opening it makes NFS ask the server afresh."""
    try:
        descriptor = os.open(claim, os.O_RDONLY)
    except OSError:  # it may be there, but another user's
        with suppress(OSError):
            return claim.stat().st_mtime
        return None
    try:
        return os.fstat(descriptor).st_mtime
    finally:
        os.close(descriptor)


def _withdraw(claim: Path) -> None:
    with suppress(OSError):
        claim.unlink()


@contextmanager
def _renewing(claim: Path) -> Iterator[None]:
    arguments = map(str, (claim, os.getpid(), RENEWAL_SECONDS))
    nowhere = subprocess.DEVNULL
    command = [sys.executable, "-I", "-S", "-c", _RENEWER, *arguments]
    with subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere) as renewer:
        try:
            yield
        finally:
            renewer.kill()


@dataclass(frozen=True)
class _Process:
    """What a claim's name says of its job."""

    host: str
    pid: int
    started: str  # tells it from a later process with the same id
    machine: str  # the same for two processes only if their ids mean the same

    def __str__(self) -> str:
        return f"{self.host}.{self.pid}.{self.started}.{self.machine}"

    @classmethod
    def this(cls) -> "_Process":
        host = re.sub(r"[^\w-]", "_", socket.gethostname())[:64]
        identity = [host]
        with suppress(OSError):  # containers may share a host name, but not their process ids
            identity.append(Path("/proc/sys/kernel/random/boot_id").read_text())
            identity.append(str(Path("/proc/self/ns/pid").readlink()))
        machine = f"{zlib.crc32(' '.join(identity).encode()):08x}"
        return cls(host, os.getpid(), _start_time(os.getpid()) or "0", machine)

    @classmethod
    def of(cls, claim: Path) -> "_Process":
        if match := re.search(r"-hold\.([\w-]*)\.(\d{1,9})\.(\d+)\.(\w+)\.", claim.name):
            return cls(match[1], int(match[2]), match[3], match[4])
        return cls("another machine", 0, "0", "")

    def is_running(self) -> bool | None:
        """None if that cannot be seen from here."""
        if self.machine != _Process.this().machine:
            return None
        try:
            os.kill(self.pid, 0)
        except ProcessLookupError:
            return False
        except PermissionError:
            pass
        started = _start_time(self.pid)
        return None if started is None else started == self.started


def _start_time(pid: int) -> str | None:
    """In clock ticks since the boot; empty if it has ended, and None if Linux does not say."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except (OSError, ValueError):
        return None
    return "" if state == b"Z" else fields[18].decode()
