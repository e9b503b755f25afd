"""The fitted model, and what it says about rows."""
