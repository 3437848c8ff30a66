"""Running the user's own search on an injected copy."""

import glob
import os
import shlex
import shutil
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.parallel.launcher import environment_without_launcher
from lunfit_hpc.raw.options import OwnPipeline

ALL_FILES = "{files}"
_USUAL_OUTPUTS = ("*.singlepulse", "*.singlepulse.gz", "*.cand", "*.cands", "*.csv")


def check_command(pipeline: OwnPipeline) -> None:
    """Refuse a command that cannot start, before any work is done."""
    if pipeline.command and shutil.which(pipeline.command[0]) is None:
        raise InputError(
            f"--command: {pipeline.command[0]} was not found, or is not executable. Give its path."
        )


def run_command(pipeline: OwnPipeline, paths: Sequence[Path], dm: float) -> list[Path]:
    """Run the command on one copy, and return the candidates files that it made."""
    path, folder = paths[0], paths[0].parent.absolute()
    every = [str(each.absolute()) for each in paths]
    values = {
        "{file}": every[0],
        ALL_FILES: shlex.join(every),  # within a word, which a shell of the user's will split
        "{stem}": path.stem,
        "{dir}": str(folder),
        "{dm}": f"{dm}",
    }

    def filled(text: str, escape: Any = str) -> str:
        for name, value in values.items():
            text = text.replace(name, escape(value))
        return text

    arguments = [
        argument
        for word in pipeline.command
        for argument in (every if word == ALL_FILES else [filled(word)])
    ]
    if not any(
        name in word for word in pipeline.command for name in ("{file}", ALL_FILES, "{stem}")
    ):
        arguments.append(values["{file}"])
    printed, errors = folder / "stdout.log", folder / "stderr.log"
    status = _wait_for(arguments, printed, errors, pipeline.timeout)
    if status != 0:
        ending = f"was stopped after {pipeline.timeout:g} s (--timeout)"
        if status is not None:
            ending = f"exited with status {status}" if status > 0 else f"died of signal {-status}"
        said = errors.read_bytes()[-300:].decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(
            f"{path}: {pipeline.command[0]} {ending}{said and ': '}{said}. See {errors}."
        )
    if pipeline.candidates == "-":
        return [printed]
    patterns = (pipeline.candidates,) if pipeline.candidates else _USUAL_OUTPUTS
    outputs = [
        folder / name
        for pattern in patterns
        for name in sorted(glob.glob(filled(pattern, glob.escape), root_dir=folder))  # noqa: PTH207
    ]
    if not outputs:
        raise InputError(
            f"{path}: {pipeline.command[0]} left no {' or '.join(patterns)} in {folder}. Have it "
            "write to {dir}, even if it finds nothing, or name its output with --candidates."
        )
    return outputs


def _wait_for(arguments: list[str], printed: Path, errors: Path, timeout: float) -> int | None:
    """The command's exit status, or None if it ran out of time. Its children end with it."""
    with printed.open("wb") as stdout, errors.open("wb") as stderr:
        try:
            process = subprocess.Popen(
                arguments,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                env=environment_without_launcher(),
                process_group=0,
            )
        except OSError as error:
            raise InputError(
                f"--command: {arguments[0]} cannot be run ({error.strerror})."
            ) from error
        try:
            return process.wait(timeout)
        except subprocess.TimeoutExpired:
            return None
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
