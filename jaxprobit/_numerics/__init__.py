"""Special functions, random draws and optimisers. Knows no model."""
