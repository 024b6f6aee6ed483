"""Rows as a graph of neighbours, and the tree of its groups."""
