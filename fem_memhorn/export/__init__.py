"""The policy as plain C."""
