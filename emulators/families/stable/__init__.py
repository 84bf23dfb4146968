"""The stable family: its distribution, and its models of a sample and of stochastic volatility."""
