"""An ordinary app on Flower's older API."""
