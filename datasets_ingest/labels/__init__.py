"""Reading labels: masks, vector files and class lists."""
