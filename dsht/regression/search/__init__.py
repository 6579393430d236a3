"""Sparse polynomial chaos expansions of one set of runs. The basis is never listed."""
