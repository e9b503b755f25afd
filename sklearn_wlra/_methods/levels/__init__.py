"""Valid levels for categorical columns, from the predictions of their features."""
