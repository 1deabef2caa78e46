"""The Qt display. The modules `model`, `markers`, `history` and `scales` do not import Qt."""
