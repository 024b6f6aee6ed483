"""From the sheets of some files to the data set: stacking, choosing columns, and missing cells."""
