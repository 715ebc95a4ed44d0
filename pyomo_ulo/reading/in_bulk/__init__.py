"""Read long runs of linear expressions at once, and again only where they have changed."""
