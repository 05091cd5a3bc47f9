"""Linear algebra on matrices, and on maps that are known by their products."""
