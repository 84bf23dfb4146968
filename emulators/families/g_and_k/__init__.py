"""The g-and-k family: its distribution, and its models of a sample, of a spline scale, and of a series."""
