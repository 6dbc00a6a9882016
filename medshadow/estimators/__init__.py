"""Estimators of the four means. They see arrays only, and all return an `Estimate`."""
