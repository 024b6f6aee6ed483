"""Reading users' files, and writing results and annotated copies."""
