"""Saved fits and summaries. Both are versioned JSON and hold no code; docs/formats.md describes them.

When a format gains a version, the reader of the old one moves to a file of its own here.
"""
