"""The optimum with finite buffers, deadlines or a finite episode: `solve_programme`."""
