"""NumPy helpers that the rest of the library shares."""
