"""Checked data, and its way into block summaries: spooling, shuffling, splitting, and a site's summaries.

`numbers`, `dates` and `codes` read single values as people type them, for columns of text and for files alike.
"""
