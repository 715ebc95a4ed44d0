"""List the pieces, and search them one by one."""
