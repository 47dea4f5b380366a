"""Write ARFF, HARFF and CSV tables, and read ARFF and HARFF."""
