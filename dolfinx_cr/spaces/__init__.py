"""Function spaces, and the data, conditions and functions that live on them."""
