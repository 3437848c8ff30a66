"""Constants that several folders share."""

from datetime import datetime

DAY = 86400.0  # seconds
MJD_ZERO = datetime(1858, 11, 17)
SNR = "S/N"  # the unit of a brightness that has no other
FIGURE_FORMATS = ("png", "pdf", "svg")
MAD_TO_SIGMA = 1.4826  # a Gaussian's σ over its median absolute deviation
DISPERSION_CONSTANT = 4148.808  # s MHz² cm³ / pc, the value that sigpyproc uses

# The flags, in a table of pulses, of events that are listed but are probably interference.
NOT_PULSES = ("off_phase", "narrow_band", "no_pulse")
