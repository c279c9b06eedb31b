"""Subproblems with convex terms: generalized Benders decomposition."""
