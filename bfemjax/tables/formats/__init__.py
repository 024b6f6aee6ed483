"""One reader for each binary format. Each returns a `Sheet`."""
