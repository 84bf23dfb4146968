"""Checked data, and their ways into a fit: as blocks and a site's summaries, or as a regression's design."""
