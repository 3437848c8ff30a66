"""Constants that several folders share."""

MAD_TO_SIGMA = 1.4826  # a Gaussian's σ over its median absolute deviation
DISPERSION_CONSTANT = 4148.808  # s MHz² cm³ / pc, the value that sigpyproc uses

# The flags, in a table of pulses, of events that are listed but are probably interference.
NOT_PULSES = ("off_phase", "narrow_band", "no_pulse")
