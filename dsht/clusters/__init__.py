"""Starting clusters: local processes, or jobs of a batch system."""
