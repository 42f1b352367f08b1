"""What the user gets back: the result, its message, the warm start and the callback's state."""
