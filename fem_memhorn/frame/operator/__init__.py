"""The backward equation on a frame."""
