"""What runs when: the driver, the monitor that stops a method, and the remedies for a refusal."""
