"""Checks of the runs and of a fit. They give warnings and raise `error`, and change no surrogate."""
