"""Feature extractors that are fitted in closed form."""
