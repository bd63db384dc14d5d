"""What results mean: bounds on the optimum, and policies side by side."""
