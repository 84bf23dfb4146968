"""The likelihood of a regression on a family, and its maximum, for many data sets at once."""
