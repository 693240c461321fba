"""Recordings -> blocks and trials; the simulator."""
