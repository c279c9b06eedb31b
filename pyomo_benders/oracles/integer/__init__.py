"""Subproblems with integer variables."""
