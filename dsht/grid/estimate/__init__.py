"""Coefficients on a support that was identified, and their error."""
