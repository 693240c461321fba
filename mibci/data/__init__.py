"""Recordings -> blocks and trials; the simulator; the datamodule."""
