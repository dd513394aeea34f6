"""Everything that goes to disk."""
