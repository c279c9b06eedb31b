"""Scenarios that share their matrix and costs, and therefore their dual solutions and bases."""
