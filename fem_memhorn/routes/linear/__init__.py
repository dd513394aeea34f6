"""Linear systems with quadratic costs: fitting them, and solving their Riccati equations."""
