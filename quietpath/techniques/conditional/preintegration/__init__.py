"""An autocallable note, integrated in closed form over one direction of its whole path."""
