"""A fitted model: its fields, its file, and its answers for rows. None of this needs JAX."""
