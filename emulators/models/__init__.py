"""The contracts: a `model`, its parameter `space`, and the `protocols` that only some models implement.

A model knows nothing of networks or of inference.
"""
