"""Moments and indices by numerical integration, where the coefficients do not give them."""
