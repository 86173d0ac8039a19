"""Susceptibility distortion: its field, from runs that differ or as it was measured."""
