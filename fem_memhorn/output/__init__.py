"""Result files and progress lines."""
