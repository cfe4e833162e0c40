"""From whatever a lab has to trials."""
