"""The barrier method. Section and equation numbers refer to Wächter and Biegler's paper."""
