"""Figures. Nothing imports matplotlib until one of these modules is asked to draw."""

import os
import sys
from pathlib import Path


def _give_matplotlib_a_folder() -> None:
    """Give matplotlib a cache if the home is read-only, or each process lists the fonts afresh."""
    if "matplotlib" in sys.modules or os.environ.get("MPLCONFIGDIR") or sys.platform != "linux":
        return
    homes = {"XDG_CONFIG_HOME": "~/.config", "XDG_CACHE_HOME": "~/.cache"}
    usual = (os.environ.get(name) or os.path.expanduser(home) for name, home in homes.items())  # noqa: PTH111
    if not all(_can_write(Path(home, "matplotlib")) for home in usual):
        from lunfit_kernels.cache import writable_folder

        if folder := writable_folder():
            os.environ["MPLCONFIGDIR"] = str(folder / "matplotlib")


def _can_write(folder: Path) -> bool:
    nearest = next((one for one in (folder, *folder.parents) if os.path.lexists(one)), folder)
    return os.access(nearest, os.W_OK) and nearest.is_dir()


_give_matplotlib_a_folder()
