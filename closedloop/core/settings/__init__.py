"""The tables of a protocol. The docstrings become the protocol reference."""
