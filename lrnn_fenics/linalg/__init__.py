"""Block matrices and their solvers. Knows no waves."""
