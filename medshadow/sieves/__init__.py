"""Sieve bases: scaled features, their products, and the ladders that order them."""
