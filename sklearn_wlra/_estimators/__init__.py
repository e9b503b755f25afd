"""scikit-learn's contract: parameters, fitted attributes, names and routing."""
