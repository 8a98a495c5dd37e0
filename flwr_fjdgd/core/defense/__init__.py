"""The screens and aggregators behind each value of `defense`."""
