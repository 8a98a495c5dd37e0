"""The one place where settings become parts. Nothing below it sees a setting or a part's name."""
