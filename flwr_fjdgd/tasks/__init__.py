"""What is learned: data sets, models and their gradients."""
