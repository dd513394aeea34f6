"""Saving a solve between epochs, and knowing its problem again."""
