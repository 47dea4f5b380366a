"""Read each kind of label file, and spike sorters' folders."""
