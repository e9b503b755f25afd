"""Setting aside the wild entries of new rows."""
