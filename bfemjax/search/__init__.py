"""What to try and what to keep: starts, wild rows, and the choice of chain and of K."""
