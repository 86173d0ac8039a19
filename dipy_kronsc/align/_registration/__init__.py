"""Finding where the head was: among volumes of one contrast, and between contrasts."""
