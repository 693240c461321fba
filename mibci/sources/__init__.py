"""Sources of a live signal, each with all of its channels and an unbroken sample count."""
