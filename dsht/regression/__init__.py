"""Surrogates from scattered runs, by cross-validated regression."""
