"""Running the same work for many subjects, in this process or in workers, within the limits of the computer."""
