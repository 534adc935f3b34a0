"""Commands built on the searches, which measure or show them."""
