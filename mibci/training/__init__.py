"""LightningModules, checkpoints and export. Loading and exporting need no Lightning."""
