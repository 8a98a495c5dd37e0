"""What the commands run: jobs, the engines that do them, and comparisons of their results."""
