"""Trains any task: preflight checks, data, initial weights, the worker and its launchers."""
