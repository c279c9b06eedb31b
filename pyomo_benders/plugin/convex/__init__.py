"""Read the nonlinear parts of a Pyomo model as convex terms, or refuse them."""
