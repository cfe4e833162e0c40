"""The virtual lab: a subject, an amplifier and a coil."""
