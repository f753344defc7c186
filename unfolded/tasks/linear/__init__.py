"""The one linear task, y = W h + w, and its presets. They differ in where h and W come from."""
