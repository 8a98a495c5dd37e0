"""From the messages that an agent receives to their mix."""
