"""What a pulse evoked."""
