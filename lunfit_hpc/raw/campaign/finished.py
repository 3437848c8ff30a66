"""A run that is done only once: the record by which the same command finds nothing left to do."""

import functools
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from lunfit_hpc import __version__
from lunfit_hpc.core.digests import MISSING, Fingerprints, digest, file_digest, is_readable
from lunfit_hpc.io.atomic import remove, write_text
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.parallel.tasks import VERSION_INPUT
from lunfit_hpc.raw.campaign.files import ObservationFiles, data_files, mask_files
from lunfit_hpc.raw.campaign.run import run_all_stages
from lunfit_hpc.raw.run_options import RunOptions
from lunfit_hpc.workflow.fingerprints import fingerprints, still_as_read

_RECORD = Path("work/finished.json")


def files_of(names: Sequence[str], options: RunOptions) -> list[Path]:
    """The observations' files of data, and their masks.

    An rfifind mask named after a scan's first file may serve the others, so theirs need not exist.
    """
    files = [file for name in names for file in data_files(name)]
    for masks in zip(*(mask_files(name, options.raw) for name in names), strict=False):
        present = [mask for mask in masks if mask.exists()]
        files += present if present and present[0].suffix == ".mask" else masks
    return files


def run_inputs(names: Sequence[str], options: RunOptions) -> Fingerprints:
    """The fingerprints of all that the numbers of a run depend on."""
    inputs = dict.fromkeys(("observations", "mask"), MISSING)
    if all(is_readable(file) for name in names for file in data_files(name)):
        files = [ObservationFiles.of(name, options.raw) for name in names]
        inputs["observations"] = digest([(Path(f.name).name, f.data_fingerprint) for f in files])
        # Later files of a scan need no mask of their own, so a --mask needs only one file.
        masks = zip(*(mask_files(name, options.raw) for name in names), strict=False)
        if all(any(map(is_readable, each)) for each in masks):
            masked = files if options.raw.masks else []
            inputs["mask"] = digest([each.mask_fingerprint for each in masked])
    if options.scales:
        inputs["scales"] = file_digest(options.scales)
    settings = (replace(options.raw, masks=()), options.grid, options.nulling)
    inputs["settings"] = digest([*(vars(part) for part in settings), options.seed])
    return inputs | fingerprints(options.fit_options(None))


@dataclass(frozen=True)
class FinishedRun:
    """What a run was made from, and what it wrote."""

    inputs: Fingerprints
    files: Fingerprints  # of the outputs
    model_data: Fingerprints  # of what the user's densities read: see `read_while_fitting`
    plot_format: str | None
    summary: dict[str, Any]  # of the search and the injections, as in observations.json
    resumed: bool = False  # whether an earlier run had done it all

    @classmethod
    def load(cls, out: Path) -> "FinishedRun | None":
        """The record in a run's folder, if it has a sound one."""
        try:
            return cls(**json.loads((out / _RECORD).read_bytes()) | {"resumed": True})
        except (OSError, ValueError, TypeError):
            return None

    def is_current(self, out: Path, inputs: Mapping[str, str], options: RunOptions) -> bool:
        """Whether a run with these inputs and options would write what `out` holds.

        An observation that failed may be readable by now, so it is always tried again.
        """
        return (
            self.inputs == inputs
            and MISSING not in inputs.values()
            and not self.summary["failed"]
            and options.plot_format in (None, self.plot_format)
            and still_as_read(self.model_data, options.fit)
            and all(file_digest(out / name) == known for name, known in self.files.items())
        )


def forget_run(out: Path) -> None:
    """Have the next run in this folder fit again. Its search and injections are still reused."""
    remove(out / _RECORD)


def run_once(
    names: Sequence[str], out: Path, options: RunOptions, farm: Farm, source: str | None = None
) -> FinishedRun:
    """`run_all_stages`, unless `out` holds its outputs for the same inputs already."""
    options.check()
    [inputs] = farm.call(functools.partial(run_inputs, names, options))
    inputs |= {"source": str(source), VERSION_INPUT: __version__}
    earlier = FinishedRun.load(out)
    if earlier and earlier.is_current(out, inputs, options):
        return earlier
    files, model_data = run_all_stages(names, out, options, farm, source)
    # Such as the figure of a model that is no longer fitted.
    for name in (earlier.files.keys() - files.keys()) if earlier else ():
        remove(out / Path(name).name)
    summary = json.loads((out / "observations.json").read_bytes())
    finished = FinishedRun(inputs, files, model_data, options.plot_format, summary)
    write_text(out / _RECORD, json.dumps(asdict(finished)) + "\n")
    return finished
