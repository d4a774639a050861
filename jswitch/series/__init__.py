"""Data as people hold it, turned into the arrays and rows that models read."""
