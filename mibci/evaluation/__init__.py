"""Protocols, metrics, statistics and the transfer callback."""
