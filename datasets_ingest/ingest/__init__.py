"""Writing stores from source files, in parallel and resumably."""
