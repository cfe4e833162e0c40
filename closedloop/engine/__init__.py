"""The one object that decides. It does no I/O and reads no clock."""
