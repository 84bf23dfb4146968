"""From block summaries to contours: combine, rank, calibrate. `validification` is the way in.

docs/method.md states the mathematics, and names the function that computes each formula. Equation numbers are the
paper's. Nothing here names a model, asks whether a summary came from a network, or touches a user's files.
"""
