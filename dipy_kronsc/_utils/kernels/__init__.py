"""Compiling with Numba: the decorators, SIMD vectors and array layouts."""
