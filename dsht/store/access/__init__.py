"""Reaching a store's bytes: folders, object stores and memory, and waiting through an outage."""
