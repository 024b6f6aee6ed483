"""From files to named columns, and from those to the numbers to cluster."""
