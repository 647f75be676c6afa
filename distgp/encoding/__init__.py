"""The conversion of a labelled Dataset to the plain columns that methods model, and back."""
