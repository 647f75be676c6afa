"""Methods that model one column of numbers. They know nothing of labels, units or fields."""
