"""Results in the forms that people publish, and back in their own files."""
