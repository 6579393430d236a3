"""A table that has been read, as runs: which columns are inputs, outputs, gradients or measurements."""
