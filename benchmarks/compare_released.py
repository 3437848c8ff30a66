"""Run the same commands on the release and on this checkout, and list every difference.

    python -m benchmarks.compare_released [FOLDER]

The commands are in tests/released/cases.py. Deterministic results must agree to rounding, and
sampled ones within their errors; otherwise the exit status is 1. New keys and columns, other
wording and rounding in the last digits are listed, and allowed.
"""

import hashlib
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from benchmarks.harness import OUT
from tests.released import differences as kinds
from tests.released.cases import CASES, FOLLOW_THE_DEFAULTS
from tests.released.differences import SAMPLED, Difference, differences

RELEASE = "d7955c7"  # version 1.0.0
ROOT = Path(__file__).resolve().parents[1]
LISTS = ROOT / "tests" / "released"
# These follow the estimate now, as docs/reference/upgrading.md says. They are listed as new.
MEANT_TO_CHANGE = {
    "nulling": ("tables.rotations.csv.null_probability",),
    "nulling-raw": ("tables.rotations.csv", "json.n_rotations", "json.noise.mean"),
    "sweep": ("tables.coverage.csv", "json.grids[0].coverage"),
}
COMPUTED = kinds.Tolerance(1e-7)  # fits differ from the release's by up to about 1e-8
# These are written to four decimals, so the least difference can turn the last one.
ROUNDED_COLUMNS = ("tables.injections.csv.measured_snr", "tables.injections.csv.measured_width_ms")
KINDS = (kinds.CHANGED, kinds.WITHIN_ERRORS, kinds.ROUNDING, kinds.WORDING, kinds.NEW)


def unpack(tree: Path) -> None:
    """Write the released packages into a folder."""
    command = ["git", "archive", RELEASE, "lunfit_hpc", "kernels"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(tree, filter="data")


def record(tree: Path, folder: Path, *flags: str) -> None:
    """Run the cases in a process that imports the packages in `tree`."""
    folder.mkdir(exist_ok=True)
    path = os.pathsep.join(map(str, (tree, tree / "kernels", ROOT)))
    command = [sys.executable, "-m", "tests.released.record", str(folder), *flags]
    subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": path}, check=True)
    imported = Path((folder / "package.txt").read_text())
    if not imported.is_relative_to(tree):
        (folder / "outputs.json").unlink()
        raise click.ClickException(f"Python imported {imported}, and not the package in {tree}.")


def released_side(folder: Path) -> Path:
    """The folder of the release's outputs, which are kept until the cases change."""
    recipe = b"".join((LISTS / f"{name}.py").read_bytes() for name in ("cases", "interface"))
    side = folder / f"released-{hashlib.sha256(recipe).hexdigest()[:8]}"
    if not (side / "outputs.json").exists():
        shutil.rmtree(side, ignore_errors=True)
        if not (folder / RELEASE).is_dir():
            unpack(folder / RELEASE)
        record(folder / RELEASE, side, "--lists")
    return side


def present_side(folder: Path, inputs: Path) -> Path:
    """The folder of this checkout's outputs, made afresh from the same inputs."""
    side = folder / "present"
    shutil.rmtree(side, ignore_errors=True)
    shutil.copytree(inputs, side / "in")
    record(ROOT, side)
    return side


def _last_decimal_turned(found: Difference) -> bool:
    old, new = found.released, found.present
    is_rounded = found.place.startswith(ROUNDED_COLUMNS)
    return (
        is_rounded and isinstance(old, float) and isinstance(new, float) and abs(new - old) < 1.5e-4
    )


def compare(name: str, released: dict[str, Any], present: dict[str, Any]) -> list[Difference]:
    """One case's differences."""
    if "failure" in present:
        return [Difference(kinds.CHANGED, "the command", "ran", present["failure"])]
    tolerance = SAMPLED if CASES[name].sampled else COMPUTED
    found = [
        replace(each, kind=kinds.ROUNDING) if name == "run" and _last_decimal_turned(each) else each
        for each in differences(released, present, tolerance)
    ]
    if name in FOLLOW_THE_DEFAULTS:
        return [each for each in found if each.kind == kinds.NEW or each.present == "gone"]
    meant = MEANT_TO_CHANGE.get(name, ())
    return [
        replace(each, kind=kinds.NEW) if each.place.startswith(meant) else each for each in found
    ]


def report(found: dict[str, list[Difference]], verbose: bool) -> None:
    """Print the differences of each kind, a column's rows as one line, and then their counts."""
    for kind in reversed(KINDS):
        places = defaultdict(list)
        for name, of_case in found.items():
            for each in (each for each in of_case if each.kind == kind):
                places[name, re.sub(r"\[\d+\]", "[]", each.place)].append(each)
        if places and (verbose or kind != kinds.WITHIN_ERRORS):
            print(f"\n## {kind}\n")
            for (name, _), (first, *others) in places.items():
                print(f"{name}: {first}" + (f" (and {len(others)} more)" if others else ""))
    print(f"\n| case | {' | '.join(KINDS)} |\n|---|{'---|' * len(KINDS)}")
    for name, of_case in found.items():
        counts = Counter(each.kind for each in of_case)
        print(f"| {name} | {' | '.join(str(counts[kind]) for kind in KINDS)} |")


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(path_type=Path), default=OUT / "released")
@click.option("--verbose", is_flag=True, help="Also list sampled numbers that agree.")
@click.option("--write-lists", is_flag=True, help="Only renew tests/released/ from the release.")
def main(folder: Path, verbose: bool, write_lists: bool) -> None:
    folder = folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    before = released_side(folder)
    if write_lists:
        shutil.copytree(before / "lists", LISTS, dirs_exist_ok=True)
        return
    after = present_side(folder, before / "in")
    released, present = (
        json.loads((side / "outputs.json").read_text()) for side in (before, after)
    )
    found = {name: compare(name, released[name], present[name]) for name in CASES}
    report(found, verbose)
    sys.exit(any(each.kind == kinds.CHANGED for of_case in found.values() for each in of_case))


if __name__ == "__main__":
    main()
