"""Contrasts, tests and intervals, for any estimate."""
