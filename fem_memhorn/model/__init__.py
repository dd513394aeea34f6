"""What the user states: dynamics, densities, domain and settings."""
