"""From data to contours: combine, rank, calibrate. Blocks enter by `validification`, and likelihoods by `hypothesis`.

docs/method.md states the mathematics, and names the function that computes each formula. Equation numbers are the
paper's. Nothing here names a model, asks whether a summary came from a network, or touches a user's files.
"""
