"""Sweeps: many simulated sources, each compared with its truth."""
