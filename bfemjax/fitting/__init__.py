"""Fitting: checks the input, batches the core over lanes and returns NumPy arrays."""
