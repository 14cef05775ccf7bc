"""Early exercise: policies, fitted value functions, and the martingales that they give."""
