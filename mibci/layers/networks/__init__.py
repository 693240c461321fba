"""Feature extractors that are trained by gradient descent."""
