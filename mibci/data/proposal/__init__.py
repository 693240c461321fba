"""The `mibci train` command that `mibci inspect` proposes for a set of recordings."""
