"""Where the coefficients jump or change briefly, in time and in the state. Both schemes ask here."""
