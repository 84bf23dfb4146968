"""The networks: encoders, forward passes, the flow, the combiner, and the checkpoint format that holds their weights.

Released encoders and forward passes are part of that format. Add a new one beside them, and never change one.
"""
