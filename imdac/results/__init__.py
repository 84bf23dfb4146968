"""What a fit can be asked: marginals, joint sets and curves.

These are values, and functions of them. Files, plots and printing belong to `imdac.output`.
"""
