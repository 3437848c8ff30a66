"""The nulling fraction from the energy of every rotation."""
