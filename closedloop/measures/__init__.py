"""What is taken from the samples around each pulse."""
