"""Files -> recordings."""
