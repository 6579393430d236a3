"""Fits of more runs than one process can hold a matrix for. Every step is a sum over blocks of runs."""
