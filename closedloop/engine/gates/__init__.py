"""When to pulse: each gate watches one thing, and a pulse needs them all open."""
