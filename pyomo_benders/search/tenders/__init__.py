"""Branch on the tenders of integer subproblems that are small enough to tabulate."""
