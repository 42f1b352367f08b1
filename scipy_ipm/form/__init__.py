"""What the barrier iteration and the active-set steps both work on."""
