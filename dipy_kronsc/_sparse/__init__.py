"""The paper's problem, ``S = Gamma C Psi^T``, with nothing of MRI or of files."""
