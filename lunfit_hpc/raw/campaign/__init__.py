"""The stages on raw data, run over many observations on the task farm."""
