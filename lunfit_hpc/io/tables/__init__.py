"""Tables of pulses, injections and rotations, in the formats that people keep them in."""
