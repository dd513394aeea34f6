"""Flying particles under a policy."""
