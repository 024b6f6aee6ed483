"""Tables that people typed, as delimited text or spreadsheets: their layout and their numbers."""
