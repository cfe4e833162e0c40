"""The brain at rest and before a pulse."""
