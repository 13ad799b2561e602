"""The table of scenes. Its brains are under a real skull, and owe nothing to rtdssp.geometry."""
