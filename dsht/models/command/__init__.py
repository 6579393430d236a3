"""Executables as models: their input files, run folders, MPI ranks and post-processing."""
