"""Export ARF files as a table of features for machine learning."""
