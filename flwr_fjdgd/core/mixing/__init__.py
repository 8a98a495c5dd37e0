"""Screening the messages that an agent receives, and aggregating them into its mix."""
