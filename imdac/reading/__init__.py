"""From files to observations, for files as people save them.

What a file does not settle is refused, with the flag that settles it. `columns.read` is the way in.
"""
