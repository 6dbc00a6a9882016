"""From a formula and a frame to arrays, roles and missingness patterns."""
