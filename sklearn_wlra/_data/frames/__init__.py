"""Tables with text, categories and dates, as numbers and back again."""
