"""The problem without its spatial side: one small lasso for each column of C."""
