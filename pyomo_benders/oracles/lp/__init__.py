"""Linear subproblems of any shape, solved in bundles by an LP solver or as knapsacks."""
