"""Methods that solve each moment on its own, with no model of motion."""
