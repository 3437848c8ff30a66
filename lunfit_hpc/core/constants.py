"""Constants of statistics that several folders share."""

MAD_TO_SIGMA = 1.4826  # a Gaussian's σ over its median absolute deviation
