"""From pulses, a selection and settings to a result."""
