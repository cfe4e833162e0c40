"""Where samples come from: LSL and recordings."""
