"""A reader for each file format. A reader returns only what the file holds, in a type of `mibci.io.contents`."""
