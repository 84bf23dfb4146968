"""Simulators, networks, training and checkpoints. Internal: users import `imdac`."""
