"""The method on plain arrays. Nothing here knows of AnnData or matplotlib."""
