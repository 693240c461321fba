"""A run from start to finish: its configuration, its folder and its subjects."""
