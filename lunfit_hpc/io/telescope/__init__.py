"""Telescope data, and the masks and candidates that other programs write."""
