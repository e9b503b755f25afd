"""One display in each module. matplotlib is imported only to draw."""
