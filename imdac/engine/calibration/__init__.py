"""Calibration, the paper's validification: turning a rank into a contour, through its null distribution."""
