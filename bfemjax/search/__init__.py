"""What to try and what to keep: starts, and the choice of chain and of K."""
