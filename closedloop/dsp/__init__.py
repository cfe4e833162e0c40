"""Signal processing with no knowledge of protocols."""
