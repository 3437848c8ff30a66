"""What the telescope misses."""

from lunfit_hpc.selection.function import Calibration, Selection
from lunfit_hpc.selection.summary import SelectionSummary

__all__ = ["Calibration", "Selection", "SelectionSummary"]
