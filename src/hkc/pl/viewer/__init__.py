"""The one front end of the widget and the report."""
