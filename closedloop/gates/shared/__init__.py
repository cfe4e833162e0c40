"""Signal processing that several gates need."""
