"""Every tolerance of the engine, with its reason."""

# A row holds if it is off by no more than this, as in MIP solvers...
FEASIBILITY = 1e-6
# ...or by this share of its largest term that is not whole, since some solvers print only eight digits.
SOLVER_DIGITS = 1e-7

# A subproblem that misses feasibility by less than this share of those two is solved with its rows widened to fit,
# since no cut could move the master by so little.
NEAR_FEASIBLE = 0.5

# A reduced cost is judged by what it is worth over its column's range. Where neither bounds nor rows give a range, one
# below this share of the terms that make it up counts as zero: ten times an LP solver's own...
DUAL = 1e-6
# ...and one below this share always does, since no solver can be asked for less.
TIGHTEST_DUAL = 1e-8

# Solvers drop a matrix entry below half of this.
READ_AS_ZERO = 2e-9

# Duals are believed if their cut meets the subproblem's optimum to this share of the terms summed.
DUALITY_GAP = 1e-6

# Rounding error, relative to the terms of a sum.
NOISE = 1e-11
# The same, where nothing makes up for dropping a term that was real.
LAST_DIGITS = 1e-14

# A cut is added if it is violated by this share of its size. LP solvers cannot see much less.
VIOLATION = 1e-9

# A new feasibility cut is scaled until it is violated by this much, well above any solver's tolerance...
VISIBLE_VIOLATION = 1e-4
# ...but its coefficients are not lifted beyond this.
LARGEST_COEFFICIENT = 1e4

# An integer variable this close to an integer is taken to be at it, as MIP solvers do.
INTEGRALITY = 1e-6

# The tolerances that solvers get after the search has stalled on their usual ones: the tightest they accept.
TIGHTEST = 1e-9

# A direction in the unit box must lower the cost by this share of a typical cost to prove unboundedness.
DESCENT = 1e-7

# The default relative gaps, with and without integer variables, as in MIP and LP solvers.
INTEGER_GAP = 1e-4
LINEAR_GAP = 1e-6

# The default absolute gap, as a share of a typical cost or of 1, whichever is less: it serves an optimum of 0.
ABSOLUTE_GAP = 1e-7

# No gap is asked below this share of the objective's terms, which is as far as solvers' arithmetic carries.
SMALLEST_GAP = 1e-9

# From this ratio between coefficients on, MIP solvers have been seen to prove false bounds.
BADLY_SCALED = 1e6

# From this size of a row on, its rounding error is a tenth of FEASIBILITY.
HUGE_ROW = 5e8
