"""Compiling with Numba, and carrying on where that is not possible."""
