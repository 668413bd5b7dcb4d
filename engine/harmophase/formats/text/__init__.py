"""One reader for all tables of numbers in text: it finds the table, and knows no maker's layout."""

from harmophase.formats.text.reader import TEXT, read_text, starts_as_table

__all__ = ["TEXT", "read_text", "starts_as_table"]
