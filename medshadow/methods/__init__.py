"""Estimators: each turns design matrices and an estimand into an `Estimate`."""
