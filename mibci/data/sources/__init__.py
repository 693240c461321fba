"""The sources of stored recordings that `data=` chooses among. Live amplifiers are in `mibci/sources`."""
