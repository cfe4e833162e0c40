"""A protocol: loading it, resolving its stages, checking it and outlining it."""
