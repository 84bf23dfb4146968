"""Formulas: from their text and a frame to design matrices, and the same terms at new points."""
