"""What the telescope misses."""

from lunfit_hpc.selection.equations import Calibration
from lunfit_hpc.selection.function import Selection
from lunfit_hpc.selection.summary import SelectionSummary

__all__ = ["Calibration", "Selection", "SelectionSummary"]
