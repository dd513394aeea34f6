"""From the user's domain to meshes of its shape."""
