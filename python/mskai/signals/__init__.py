"""Signal association, which decides which band reports belong to one signal, and the store of recent reports."""
