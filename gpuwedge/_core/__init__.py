"""Small pieces that every layer uses: arrays, random words, the edge order, threads."""
