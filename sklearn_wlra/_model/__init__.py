"""The model of a row, and all that follows from it: fills, intervals, scores and draws."""
