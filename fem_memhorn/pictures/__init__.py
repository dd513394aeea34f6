"""Pictures of a result. PyVista draws fields on meshes, and Matplotlib the rest."""
