"""Result files, progress lines and pictures."""
