"""Reproducible studies. Run each as `python -m experiments.NAME --help`."""
