"""Run every case with whichever lunfit_hpc is on the path: `python -m tests.released.record DIR`.

It writes `DIR/outputs.json`, and with `--lists` the lists of this folder into `DIR/lists/`.
"""

import json
import sys
import time
import traceback
from pathlib import Path

import lunfit_hpc
from tests.released import cases, interface


def main(folder, lists):
    if not (folder / "in").is_dir():
        cases.write_inputs(folder / "in")
    outputs = {}
    for name in cases.CASES:
        start = time.perf_counter()
        try:
            outputs[name] = cases.run(name, folder)
        except Exception:  # one broken command must not hide the differences in the others
            outputs[name] = {"failure": traceback.format_exc()}
        print(f"{name:20} {time.perf_counter() - start:5.1f} s", file=sys.stderr)
    if lists:
        write_lists(outputs, folder)
    (folder / "package.txt").write_text(lunfit_hpc.__file__)
    (folder / "outputs.json").write_text(json.dumps(outputs))


def write_lists(outputs, folder):
    failures = [output["failure"] for output in outputs.values() if "failure" in output]
    assert not failures, "\n".join(failures)
    quick = {name: output for name, output in outputs.items() if not cases.CASES[name].slow}
    (folder / "lists").mkdir()
    for name, listed in {
        "flags": interface.flags(),
        "json-keys": interface.json_keys(quick),
        "columns": interface.columns(quick),
    }.items():
        lines = [f"{heading}: {' '.join(items)}".strip() for heading, items in listed.items()]
        (folder / "lists" / f"{name}.txt").write_text("\n".join(lines) + "\n")
    members = interface.members(folder)
    sections = ["\n    ".join([owner, *names]) for owner, names in members.items()]
    (folder / "lists" / "python.txt").write_text("\n\n".join(sections) + "\n")
    stored = {name: output["json"] for name, output in quick.items() if cases.CASES[name].stored}
    (folder / "lists" / "results.json").write_text(json.dumps(stored, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]), lists="--lists" in sys.argv)
