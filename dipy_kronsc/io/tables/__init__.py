"""Gradient tables and other text files of numbers."""
