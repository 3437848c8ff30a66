"""From raw telescope data to tables of pulses and injections."""
