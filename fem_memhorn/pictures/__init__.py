"""Pictures of a result. PyVista draws the fields, and Matplotlib the axes and curves."""
