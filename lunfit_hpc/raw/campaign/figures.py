"""The figures of a run, as tasks.

Drawing takes most of a short source's time. In small tasks it keeps all workers busy to the end.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from pathlib import Path

from lunfit_hpc.core.digests import Fingerprints, by_name, file_digest
from lunfit_hpc.io.stored.results import load
from lunfit_hpc.raw.campaign.files import Columns
from lunfit_hpc.results.cutout import Cutout
from lunfit_hpc.results.result import Result

Drawing = Callable[[], Fingerprints]  # writes figures, and returns their fingerprints


def of_stages(
    cutouts: Sequence[Cutout], injections: Columns, out: Path, plot_format: str | None
) -> list[Drawing]:
    """The figures of the search and the injections, which help most when the fit fails."""
    if plot_format is None:
        return []
    return [
        partial(_draw_gallery, cutouts, out, plot_format),
        partial(_draw_injections, injections, out, plot_format),
    ]


def of_result(result: Result, file: Path, plot_format: str | None) -> list[Drawing]:
    """A task for each figure of a result, which is stored in `file`. They go beside it."""
    if plot_format is None:
        return []
    from lunfit_hpc.plots.result import planned_figures

    return [partial(_draw_stored, file, name, plot_format) for name in planned_figures(result)]


def _draw_gallery(cutouts: Sequence[Cutout], out: Path, plot_format: str) -> Fingerprints:
    from lunfit_hpc.plots import raw, style

    return by_name(style.save_figures({"gallery": raw.gallery_figure(cutouts)}, out, plot_format))


def _draw_injections(injections: Columns, out: Path, plot_format: str) -> Fingerprints:
    from lunfit_hpc.plots import raw, style

    return by_name(style.save_figures(raw.injection_figures(injections), out, plot_format))


def _draw_stored(file: Path, name: str, plot_format: str) -> Fingerprints:
    from lunfit_hpc.plots.result import planned_figures
    from lunfit_hpc.plots.style import save_figures

    draw = planned_figures(_stored(file, file_digest(file)))[name]
    return by_name(save_figures({name: draw()}, file.parent, plot_format))


@lru_cache(maxsize=1)
def _stored(file: Path, fingerprint: str) -> Result:
    """A worker mostly draws several figures of one result. The fingerprint tells a new one."""
    result = load(file)
    assert isinstance(result, Result)
    return result
