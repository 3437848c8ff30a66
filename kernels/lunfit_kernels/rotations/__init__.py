"""Kernels for measuring every rotation: folding, the chain of nulls, and the gain."""
