"""Readers that find numbers in a solver's output files. `rules.py` chooses among them."""
