"""Plots in matplotlib. None needs a display; each returns its axes."""

from dipy_kronsc.plot.codes import (
    plot_atom_counts,
    plot_convergence,
    plot_joint_atom,
    plot_tradeoff,
)
from dipy_kronsc.plot.glyphs import plot_odfs

__all__ = [
    "plot_atom_counts",
    "plot_convergence",
    "plot_joint_atom",
    "plot_odfs",
    "plot_tradeoff",
]
