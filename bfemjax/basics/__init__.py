"""What every layer needs, and what needs nothing else of the package."""
