"""The level of each check that is a test. They share one error rate: those of any one fit add up to under 5%.

    a sample or a regression    FIT + PATTERN or JOINT_LAW + 2 DEPENDENCE + BLOCKS or EFFECTS + FIXED   3.8% at most
    of counts                   FIT_OF_COUNTS + DISPERSION in place of FIT                              4.8% at most

A fit has blocks or a formula, and never both. Each level is a multiple of 1 / 200, which is the least p-value that 199
simulations give, unless its test needs none.
"""

FIT = 0.01
PATTERN = JOINT_LAW = 0.01
FIT_OF_COUNTS, DISPERSION = 0.005, 0.02
"""Too much variance is the commonest fault of a model for counts, and the one that shortens its intervals most."""
DEPENDENCE, DEPENDENCE_IN_A_SERIES = 0.004, 0.005
"""Each of two tests: of the values, and of their magnitudes."""
RECURRING = 0.05
"""A failure on randomised residuals stands if fresh ones give this p-value or less. A lower level would cost power."""
BLOCKS = EFFECTS = FIXED = 0.005
SITES = 0.01
OWN = 0.01
"""For each check that a user's simulator brings, beside those."""
