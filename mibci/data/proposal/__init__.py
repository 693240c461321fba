"""Guessing the `mibci train` command for a set of recordings, which `mibci inspect` prints for the user to edit."""
