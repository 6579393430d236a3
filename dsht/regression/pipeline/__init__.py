"""The steps of a fit: compress the outputs, make candidates on folds, stack them, expand the stack."""
