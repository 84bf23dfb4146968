"""From block summaries to contours: combine, rank, validify. `validification` is the way in.

Nothing here names a model, asks whether a summary came from a network, or touches a user's files.
"""
