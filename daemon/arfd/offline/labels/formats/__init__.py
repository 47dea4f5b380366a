"""Reading each kind of label file, and a spike sorter's folder."""
