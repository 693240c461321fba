"""The `mibci` command."""
