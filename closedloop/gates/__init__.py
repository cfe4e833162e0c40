"""Brain-state conditions that time a pulse. Each has a folder of its own."""
