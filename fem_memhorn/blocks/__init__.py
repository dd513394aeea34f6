"""The kinds of multiplier, one in each file. `recursion/block.py` says what a kind must do."""
