"""Weighted series regressions, and the chain of them that lies under every estimand."""
