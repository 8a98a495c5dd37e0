"""Starting and stopping Flower's processes."""
