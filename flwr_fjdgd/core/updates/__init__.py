"""Update rules, and the parts that act on an agent's state before and after an update."""
