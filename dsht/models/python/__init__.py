"""Python functions as models: how they are called, sent to child processes and fingerprinted."""
