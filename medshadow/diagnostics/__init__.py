"""Measures of whether the data support a fit, and the findings drawn from them."""
