"""All of Dask: sampling tasks, recovery tasks, and starting clusters."""
