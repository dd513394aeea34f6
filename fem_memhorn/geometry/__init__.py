"""What both schemes share of space and time."""
