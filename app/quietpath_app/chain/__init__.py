"""`quietpath calibrate`: from a file of quotes to a fitted model. The book's reader makes its cells."""
