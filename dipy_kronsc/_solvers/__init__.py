"""Solvers for ``S = Gamma C Psi^T``. They know nothing of MRI or of files."""
