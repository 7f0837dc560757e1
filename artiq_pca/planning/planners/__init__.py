"""Built-in planners and their shared components."""
