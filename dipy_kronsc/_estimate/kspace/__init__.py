"""Undersampled k-space: its checks, its phase, and first images from it."""
