"""Fitting, the Lightning module and datamodule, checkpoints and export. Loading and exporting need no Lightning."""
