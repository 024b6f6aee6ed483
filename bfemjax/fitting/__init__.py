"""`fit` and `select`: validate the table, preprocess it, run the search and label every row."""
