"""Greeks, as further per-path estimates on the draws that price."""
