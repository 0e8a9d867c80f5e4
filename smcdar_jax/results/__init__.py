"""`Result`, with its tables, plots and files."""
