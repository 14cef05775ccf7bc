"""Greeks and sensitivities, as further estimates on the draws that price."""
