"""Where a grid's runs lie: its blocks, their sizes, and their points."""
