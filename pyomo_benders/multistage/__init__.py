"""Nested Benders and SDDP on arrays. Both work on a `Graph` of stages, and solve each stage with a `StageLP`."""
