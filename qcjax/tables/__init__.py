"""Users' tables: files and data frames."""
