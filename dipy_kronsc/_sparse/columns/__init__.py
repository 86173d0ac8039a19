"""The small lasso and ridge fit of each column of C, which all solvers share."""
