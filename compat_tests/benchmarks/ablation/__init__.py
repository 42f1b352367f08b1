"""What each option and each private rule of the solver is worth."""
