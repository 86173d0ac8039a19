"""The paper's algorithms, which know neither DIPY nor files.

Each finds a sparse C with ``S ~ Gamma C Psi^T``, and `api.sparse_code` runs any.

==============  ==================================================================
`kron_omp`      Algorithms 1 and 2: Kron-OMP and Kron-OMP-PGD
`kron_admm`     Algorithms 3 to 5: Kron-ADMM and Kron-DADMM
`kron_fista`    Algorithm 6: Kron-FISTA
`tv`            The voxel-wise baseline with total variation
`fast_fista`    The default: Algorithm 6 with exact angular steps, from `lasso/`
==============  ==================================================================
"""
