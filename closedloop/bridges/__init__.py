"""Amplifiers' own UDP packets, turned into LSL streams."""
