"""Combining the blocks' summaries into one estimate and covariance, and removing their bias."""
