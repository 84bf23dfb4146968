"""Training an emulator: recipes, batches, objectives, the loop, resuming and devices.

Keras, BayesFlow and JAX load here, and otherwise only for the flow's draws. `recipe` and `run_state` need none of
them, so bad settings are refused before the slow imports.
"""
