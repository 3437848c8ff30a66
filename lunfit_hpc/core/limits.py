"""The largest inputs accepted. Each is far above real use, and is checked before work starts."""

from pathlib import Path

from lunfit_hpc.core.errors import InputError

MAX_FILE_BYTES = 500_000_000  # a table or other text file, after decompression
MAX_ROWS = 10_000_000  # rows of one table; injections in a table of counts
MAX_COLUMNS = 2_000
MAX_SIMULATED_PULSES = 100_000_000  # emitted by one simulated source
MAX_GRID_FITS = 1_000_000  # simulated sources in one sweep


def require_within(count: float, limit: int, what: str, remedy: str) -> None:
    """Refuse a `count` above `limit`. `what` is plural, and starts with the file, if any."""
    if count > limit:
        raise InputError(f"{what}: {count:,.0f} is above the limit of {limit:,}. {remedy}")


def require_bytes(count: int, path: str | Path) -> None:
    """Refuse a table or text file that is too large."""
    require_within(count, MAX_FILE_BYTES, f"{path}: bytes", "Keep only the columns needed.")


def require_rows(count: int, path: str | Path) -> None:
    """Refuse a table that is too long."""
    require_within(count, MAX_ROWS, f"{path}: rows", "Split the table, or raise the cut.")


def require_columns(count: int, path: str | Path) -> None:
    """Refuse a table that is too wide."""
    require_within(count, MAX_COLUMNS, f"{path}: columns", "Give each entry its own row.")
