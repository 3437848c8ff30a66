"""Results and selections in HDF5."""
