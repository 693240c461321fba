"""From the words of a command, by way of Hydra, to typed settings and to the recipe of a pipeline."""
