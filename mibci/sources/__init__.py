"""Sources of a live signal: amplifiers and simulated participants. Each gives all of its channels, without gaps."""
