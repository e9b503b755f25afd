"""From observations and settings to a fitted model, by way of the solvers."""
