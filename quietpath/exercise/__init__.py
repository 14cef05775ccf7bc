"""Early exercise: the stopping problem, its policies, and the martingales that hedge and bound them."""
