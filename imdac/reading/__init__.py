"""Reading data files as people save them. What a file does not settle is refused, with the flag that settles it."""
