"""The Python API: one file for each command."""
