"""One column of a file or a table: its cells as numbers, dates and times, and a series' grid of steps."""
