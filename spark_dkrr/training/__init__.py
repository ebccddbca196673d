"""What a fit is given: its settings, its rows, and the ways in which rows are held out."""
