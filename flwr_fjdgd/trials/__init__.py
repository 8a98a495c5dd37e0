"""Running and comparing a Flower app in which no line was changed."""
