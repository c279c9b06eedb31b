"""Evaluate the subproblems at a master point. `base` has the contract, and `registry` picks the oracle."""
