"""Plots of a result, by Matplotlib."""
