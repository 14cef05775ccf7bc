"""A script as a function of one normal z that lifts its whole path, so that z can be integrated out."""
